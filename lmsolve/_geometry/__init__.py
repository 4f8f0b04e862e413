"""A compiled set as data and arithmetic: polyhedra, blocks, and the `Region` interface."""
