"""Reach the estimate from all rows with their gradient alone. A sample supplies the curvature."""
