"""Check the input once, assemble the parts, run, and report."""
