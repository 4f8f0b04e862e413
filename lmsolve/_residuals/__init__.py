"""Counted calls of the model, difference Jacobians and robust losses."""
