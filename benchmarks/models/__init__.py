"""Large nonlinear models as their users write them, each with what they would run instead."""
