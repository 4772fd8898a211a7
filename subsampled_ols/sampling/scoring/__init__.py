"""Give each row its probability of being drawn."""
