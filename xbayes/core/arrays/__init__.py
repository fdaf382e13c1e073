"""Blocks of samples, tensor products and batched factorizations."""
