"""Least squares on dense columns and coded dummies, and the compiler's set-up.

Stages import compiled modules inside their functions, so that a cached run never loads numba.
"""

SPANNED_BELOW = 1e-10
"""The share of a column's sum of squares under which other columns count as spanning it."""
