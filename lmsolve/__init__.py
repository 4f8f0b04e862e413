"""Least squares and nonsmooth equations under any convex constraints."""
