"""The outer iteration: damping, acceptance, stopping, and the safeguards."""
