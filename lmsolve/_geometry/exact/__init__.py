"""Curved sets and oracles whose projection is a formula."""
