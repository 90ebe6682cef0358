"""Sparse, near-unique nonnegative matrix factorisation by Gillis's preprocessing."""

__version__ = "0.1.0"
