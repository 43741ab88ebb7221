"""Prefect tasks: thin wrappers that pass references, never arrays."""

import os

# Prefect reads this when it is imported, and would otherwise send usage events.
os.environ.setdefault("DO_NOT_TRACK", "1")
