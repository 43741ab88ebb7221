"""The methods, each a graph of stages."""
