"""From settings and data to a `Result`, and from a result to its files and back."""
