"""Probabilities, quantiles, expectations, samples, transforms and divergences."""
