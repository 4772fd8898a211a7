"""Covariances over time: Newey and West's, within units too, and Driscoll and Kraay's."""
