"""Internal: tables, tests and prediction."""
