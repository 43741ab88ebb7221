"""The compiled Lasso: exact paths on a Gram matrix, cross-validation, and selection at a plug-in penalty."""

EXCLUDED = -1.0
"""The penalty weight that leaves a column out."""
