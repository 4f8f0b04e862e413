"""Regions made of bounds and linear rows."""
