"""Gillis's preprocessing: one certified QP per column, by working sets of rows and columns."""
