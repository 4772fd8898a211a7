"""The covariance between fits to the same data, from their influences side by side."""
