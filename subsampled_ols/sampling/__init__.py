"""Internal: scores, probabilities and draws."""
