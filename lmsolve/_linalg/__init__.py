"""Damped linear systems and quadratic programs: dense, sparse and matrix-free."""
