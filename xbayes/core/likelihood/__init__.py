"""Penalized multinomial likelihood, for single samples and for stacks."""
