"""Out-of-fold predictions from the controls."""
