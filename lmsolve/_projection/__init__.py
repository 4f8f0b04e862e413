"""Compile declared sets to regions that can project."""
