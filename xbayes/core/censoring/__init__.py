"""Rows of which a value is only known to lie in an interval."""
