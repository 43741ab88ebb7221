"""The Lasso kernel and the linear algebra around it.

Stages import the compiled modules inside their functions, so that a cached run never loads numba.
"""

EXCLUDED = -1.0
"""The penalty weight that leaves a column out."""
SPANNED_BELOW = 1e-10
"""The share of a column's sum of squares under which other columns count as spanning it."""
