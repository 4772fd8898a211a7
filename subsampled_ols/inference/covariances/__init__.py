"""The formulas for the covariance of an estimate."""
