"""Asking a density: probabilities, quantiles, conditionals, samples and comparisons."""
