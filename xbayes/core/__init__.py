"""The numerical methods, on NumPy and SciPy alone.

A stack is an array whose last axes belong to a tuple of `Axis`, one for each variable.
A block is a stack with exactly one leading axis, the samples.
"""
