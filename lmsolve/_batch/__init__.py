"""Many small problems at once. Arrays have a first axis with an entry for each problem."""
