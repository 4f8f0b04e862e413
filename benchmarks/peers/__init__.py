"""Other solvers, each set up as a careful user would."""
