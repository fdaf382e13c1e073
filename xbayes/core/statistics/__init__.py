"""Dependence, least-squares regression and PCA."""
