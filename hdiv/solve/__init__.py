"""The compiled Lasso and the linear algebra that the methods share."""
