"""Analyses of dependence, and across samples."""
