"""Summaries, tables, plots and JSON. Nothing here fits a model or writes a file."""
