"""Instruments and elasticities for logit demand, on any table of products in markets."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hdiv.errors import InputError, listing
from hdiv.prepare.model import read_columns, table_names
from hdiv.read.source import open_table

if TYPE_CHECKING:
    from hdiv.result import Result


def blp_instruments(
    data: Any, characteristics: str | Sequence[str], *, market: str = "market", firm: str = "firm"
) -> pd.DataFrame:
    """The instruments of Berry, Levinsohn and Pakes (1995), row for row.

    For a column of ones and each characteristic, `z_own_*` sums over the firm's other products in the market,
    and `z_rival_*` over the other firms' products.
    """
    table = open_table(data)
    names, patterns = (table_names(table), [characteristics] if isinstance(characteristics, str) else characteristics)
    groups = [names.one(market, "market"), names.one(firm, "firm")]
    columns, labels = read_columns(table, names.select(patterns, "characteristics", groups), groups)
    for name, column in {**labels, **columns}.items():
        if (gaps := pd.isna(column)).any():
            raise InputError(
                f"{name!r} is missing in data row {gaps.argmax() + 1}, which would spoil the sums of its market. "
                "Fill it in, or drop that product."
            )
    if "one" in columns:
        raise InputError("A characteristic named 'one' would clash with the count of products. Rename it.")
    values = _numeric(data, {"one": np.ones(len(labels[groups[0]]))} | columns)
    codes = [labels[name].codes for name in groups]
    by_firm, by_market = values.groupby(codes).transform("sum"), values.groupby(codes[0]).transform("sum")
    return pd.concat([(by_firm - values).add_prefix("z_own_"), (by_market - by_firm).add_prefix("z_rival_")], axis=1)


def own_price_elasticities(
    result: "Result", data: Any, *, price: str = "price", share: str = "share", level: float = 0.95
) -> pd.DataFrame:
    """Each product's β·price·(1 - share), with its interval, and whether demand is `inelastic` (above -1)."""
    table = open_table(data)
    price, share = table_names(table).one(price, "price"), table_names(table).one(share, "share")
    if price not in result.params.index:
        raise InputError(f"The result has no coefficient {price!r}, only {listing(result.params.index)}. Set price=.")
    values = _numeric(data, read_columns(table, [price, share])[0])
    if ((values[share] < 0) | (values[share] > 1)).any():
        raise InputError(f"{share!r} must hold shares between 0 and 1. Divide percentages by 100.")
    factor = values[price] * (1 - values[share])
    estimate, ends = result.params[price] * factor, np.outer(factor, result.conf_int(level).loc[price])
    return pd.DataFrame(
        {
            "elasticity": estimate,
            "std_error": result.std_errors[price] * factor.abs(),
            "lower": ends.min(axis=1),
            "upper": ends.max(axis=1),
            "inelastic": estimate > -1,
        }
    )


def _numeric(data: Any, columns: Mapping[str, Any]) -> pd.DataFrame:
    if text := [name for name, column in columns.items() if isinstance(column, pd.Categorical)]:
        raise InputError(f"{listing(text)} must hold numbers. Code categories as dummies first.")
    return pd.DataFrame(dict(columns), data.index if isinstance(data, pd.DataFrame) else None)
