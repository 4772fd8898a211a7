"""The results of several responses or quantiles, side by side."""
