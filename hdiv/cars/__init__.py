"""The paper's application: logit demand for cars."""

from hdiv.cars.data import baseline_data, car_data, products

__all__ = ["baseline_data", "car_data", "products"]
