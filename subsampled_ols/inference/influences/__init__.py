"""Sums over the rows' influences, whether those rows are held or streamed."""
