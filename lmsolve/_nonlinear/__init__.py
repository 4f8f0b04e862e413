"""Smooth constraints that need not be convex: linearise them, step, and restore them."""
