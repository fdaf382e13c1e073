"""Axes, reference measures, quadrature and the geometry of the Bayes space."""
