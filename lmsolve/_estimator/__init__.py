"""`CAVERegressor`: scikit-learn's interface over `solve_constrained`."""
