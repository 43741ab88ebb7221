"""The paper's application, logit demand for cars: the data that ship with hdiv, with their controls and instruments."""

from importlib.resources import files
from itertools import combinations
from typing import Any

import pandas as pd

from hdiv.cars.markets import blp_instruments

__all__ = ["ROLES", "baseline_data", "car_data", "products"]

ROLES: dict[str, Any] = {"outcome": "y", "endogenous": ["price"], "controls": ["x_*"], "instruments": ["z_*"]}
"""The arguments of `hdiv.fit` for `car_data` and `baseline_data`."""

_BASELINE = ["hpwt", "air", "mpd", "space"]
# The paper's source divides by these, which brings each characteristic near the unit interval.
_SCALES = {"hpwt": 1, "air": 1, "mpd": 7, "space": 2, "trend": 19}


def products() -> pd.DataFrame:
    """The cars as their source gives them. LICENSE.txt in this folder gives the credit.

    Returns:
        A DataFrame with one row for each car model and year.

    Examples:
        >>> from hdiv.cars import products
        >>> len(products())
        2217
    """
    with files("hdiv.cars").joinpath("blp_products.csv").open("rb") as file:
        return pd.read_csv(file, engine="pyarrow")


def car_data(*, published_error: bool = False) -> pd.DataFrame:
    """The 2,217 cars of Berry, Levinsohn and Pakes (1995), ready for `hdiv.fit`.

    Args:
        published_error: Repeat the error in the instruments behind the paper's table. Only for replication.

    Returns:
        A DataFrame of the outcome `y`, `price`, `share`, `firm`, `market`, 23 controls `x_*` and 48 instruments `z_*`.

    Examples:
        >>> from hdiv.cars import car_data
        >>> car_data().filter(like="z_").shape
        (2217, 48)
    """
    cars = products()
    base = {name: cars[name] / scale for name, scale in _SCALES.items()}
    powers = {f"{name}{power}": base[name] ** power for name in base if name != "air" for power in (2, 3)}
    pairs = sorted(combinations(base, 2), key=lambda pair: "air" not in pair)
    interactions = {f"{a}_{b}": base[a] * base[b] for a, b in pairs}
    return _with_instruments(cars, pd.DataFrame(base | powers | interactions), published_error)


def baseline_data(*, published_error: bool = False) -> pd.DataFrame:
    """The paper's baseline model.

    Returns:
        A DataFrame like `car_data`'s, with 4 unscaled controls and their 10 instruments.

    Examples:
        >>> from hdiv.cars import baseline_data
        >>> list(baseline_data().filter(like="x_"))
        ['x_hpwt', 'x_air', 'x_mpd', 'x_space']
    """
    cars = products()
    return _with_instruments(cars, cars[_BASELINE], published_error)


def _with_instruments(cars: pd.DataFrame, controls: pd.DataFrame, published_error: bool) -> pd.DataFrame:
    instruments = blp_instruments(cars[["market", "firm"]].join(controls), list(controls))
    if published_error:
        # A car's only sibling was summed across its columns, not down them.
        own = instruments.filter(like="z_own_")
        instruments[own.columns] = own.mask(own["z_own_one"] == 1, own.sum(axis=1), axis=0)
    identifiers = cars[["y", "price", "share", "firm", "market"]]
    return pd.concat([identifiers, controls.add_prefix("x_"), instruments], axis=1)
