"""Regression on plain arrays: both stages, their tests and their draws."""
