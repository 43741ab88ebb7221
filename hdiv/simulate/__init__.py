"""Simulation designs and studies."""
