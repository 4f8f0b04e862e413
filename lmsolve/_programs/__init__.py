"""Minimise the damped linear model over the set; each strategy has a file."""
