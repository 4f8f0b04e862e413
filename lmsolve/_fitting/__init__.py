"""Curve fitting, with error bars that respect the constraints."""
