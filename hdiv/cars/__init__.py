"""The car-demand application."""
