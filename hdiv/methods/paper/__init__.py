"""The published procedure of Breunig, Mammen and Simoni."""
