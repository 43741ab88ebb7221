"""The instrument: least squares, leave-out, ridge or a cross-fitted Lasso, and how strong it is."""
