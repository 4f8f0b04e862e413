"""A compiled set as data and arithmetic: its blocks, membership, repair and probes."""
