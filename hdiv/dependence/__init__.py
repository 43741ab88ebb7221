"""How errors depend on each other, and the one variance that follows from that."""
