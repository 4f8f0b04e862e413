"""Projections that are built by iterating on simpler operations."""
