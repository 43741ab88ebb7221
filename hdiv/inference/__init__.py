"""From per-split estimates to intervals, tests and warnings."""
