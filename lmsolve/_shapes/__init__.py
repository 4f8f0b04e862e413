"""Convex sets with a cheap projection, each written once; `shape.py` says what one must give."""
