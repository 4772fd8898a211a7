"""The ways of choosing rows. Each adds its own variance, and has its own doubts."""
