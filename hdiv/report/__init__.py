"""Summaries, tables, plots and saved results."""
