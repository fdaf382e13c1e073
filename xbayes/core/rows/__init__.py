"""Sums over rows, in place of counts: moments, and what dependent rows are worth."""
