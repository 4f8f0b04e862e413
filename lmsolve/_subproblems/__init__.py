"""Minimise a convex quadratic over a set. `portfolio.py` lists the solvers, and chooses one."""
