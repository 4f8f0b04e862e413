"""Sets that are written in cvxpy. Importing any module here imports cvxpy, which is slow."""
