"""Internal: weighted least squares and its covariance."""
