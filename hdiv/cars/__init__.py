"""The paper's application: logit demand for cars."""

from hdiv.cars.data import ROLES, baseline_data, car_data, products

__all__ = ["ROLES", "baseline_data", "car_data", "products"]
