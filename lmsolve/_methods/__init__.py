"""The iterations: damping, acceptance and stopping."""
