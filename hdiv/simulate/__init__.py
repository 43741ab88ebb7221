"""Simulation designs and studies."""

from hdiv.simulate.households import savings
from hdiv.simulate.study import Simulation, monte_carlo

__all__ = ["Simulation", "monte_carlo", "savings"]
