"""Prefect tasks. They are given references, and no array travels with one."""

import os

# Prefect reads this when it is imported, and would otherwise send usage events.
os.environ.setdefault("DO_NOT_TRACK", "1")
