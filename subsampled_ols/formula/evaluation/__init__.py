"""Evaluate factors on blocks of rows, and keep the rows that are complete."""
