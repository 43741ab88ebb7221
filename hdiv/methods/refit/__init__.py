"""The default method: the Lasso selects and instrumental variables refit."""
