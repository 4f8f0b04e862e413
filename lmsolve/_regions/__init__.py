"""Compile declarations to regions, and project on them."""
