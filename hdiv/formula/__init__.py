"""The small language of formulas and of `where`. Nothing in it is run as Python."""
