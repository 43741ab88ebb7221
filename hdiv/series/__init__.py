"""Series IV."""
