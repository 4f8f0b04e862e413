"""Minimise a convex quadratic over a set. Each method is a file, and `choice.py` lists them."""
