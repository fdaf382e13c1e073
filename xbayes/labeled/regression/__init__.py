"""Regression of rows, counts and splines, and what is asked of its result."""
