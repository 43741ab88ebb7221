"""Prefect tasks: thin wrappers round the stages."""
