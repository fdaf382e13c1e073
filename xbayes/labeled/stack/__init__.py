"""Parsing an array into a stack of densities, and labeling results."""
