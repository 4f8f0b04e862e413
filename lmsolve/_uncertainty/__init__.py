"""The covariance of an answer, on its active face."""
