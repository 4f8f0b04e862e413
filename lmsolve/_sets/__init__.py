"""Declarations of convex sets: plain immutable data."""
