"""Instruments and elasticities for logit demand, on any table of products in markets."""

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hdiv.arrays import Floats
from hdiv.errors import InputError, listing, suggest
from hdiv.inference import student
from hdiv.inference.estimates import Estimates
from hdiv.inference.expressions import respelt
from hdiv.inference.hypotheses import by_split
from hdiv.inference.pooling import pool
from hdiv.read.names import table_names
from hdiv.read.source import open_table
from hdiv.read.used import read_columns
from hdiv.validation import Name, check_level, checked

if TYPE_CHECKING:
    from hdiv.fitting.result import Result

_ROUNDING = 0.01
"""The relative error allowed in shares, which files often hold to a few digits."""


def blp_instruments(
    data: Any, characteristics: str | Sequence[str], *, market: str = "market", firm: str = "firm"
) -> pd.DataFrame:
    """The instruments of Berry, Levinsohn and Pakes (1995), row for row.

    For a column of ones and each characteristic, `z_own_*` sums over the firm's other products in the market,
    and `z_rival_*` over the other firms' products.

    Returns:
        A DataFrame of the instruments, with a row for each row of `data`.

    Examples:
        >>> import hdiv
        >>> import pandas as pd
        >>> products = pd.DataFrame({"market": [1, 1, 1], "firm": ["a", "a", "b"], "size": [1, 2, 4]})
        >>> hdiv.blp_instruments(products, "size").z_rival_size.tolist()
        [4.0, 4.0, 3.0]
    """
    table = open_table(data)
    names = table_names(table)
    patterns = [characteristics] if isinstance(characteristics, str) else characteristics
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
    by_firm = values.groupby(codes).transform("sum")
    by_market = values.groupby(codes[0]).transform("sum")
    return pd.concat([(by_firm - values).add_prefix("z_own_"), (by_market - by_firm).add_prefix("z_rival_")], axis=1)


def own_price_elasticities(
    result: "Result",
    data: Any,
    *,
    price: str = "price",
    share: str = "share",
    level: float = 0.95,
    nest: str | None = None,
    within_share: str | None = None,
) -> pd.DataFrame:
    """Each product's own-price elasticity under logit or nested logit demand (Berry 1994).

    The logit's is β·p·(1 − s), for a product with price p and market share s. The nested logit regresses
    log(s) − log(s₀) also on log(w), where w is the product's share within its nest. With σ for that coefficient, its
    elasticity is β·p·[(1 − σw)/(1 − σ) − s], and the interval comes from the delta method, pooled over splits.

    Args:
        price: The column of prices, which is also the regressor.
        share: The column of market shares, between 0 and 1.
        nest: For a nested logit, the regressor that is the log of the within-nest share.
        within_share: The column of within-nest shares. It is needed only if `nest` is not itself a column.

    Returns:
        A row for each product: `elasticity`, `std_error`, `lower`, `upper`, and whether demand is `inelastic`.

    Warns:
        UserWarning: Other regressors are endogenous, which the formula ignores, or σ lies outside [0, 1).

    Examples:
        >>> import hdiv
        >>> cars = hdiv.cars.baseline_data()
        >>> result = hdiv.fit(cars, **hdiv.cars.ROLES, method="2sls")
        >>> int(hdiv.own_price_elasticities(result, cars).inelastic.sum())
        746
    """
    level = check_level(level)
    table = open_table(data)
    price = table_names(table).one(price, "price")
    share = table_names(table).one(share, "share")
    if price not in result.params.index:
        raise InputError(f"The result has no coefficient {price!r}, only {listing(result.params.index)}. Set price=.")
    values = _numeric(data, read_columns(table, [price, share])[0])
    if ((values[share] < 0) | (values[share] > 1)).any():
        raise InputError(f"{share!r} must hold shares between 0 and 1. Divide percentages by 100.")
    if nest is None and within_share is not None:
        raise InputError("within_share is for a nested logit. Name the regressor that is its log with nest=.")
    if nest is None:
        factor = values[price] * (1 - values[share])
        estimate = result.params[price] * factor
        std_error = result.std_errors[price] * factor.abs()
        dof = result.dof[price]
    else:
        nest = _nest_regressor(result, nest, price)
        within = _within_shares(table, values[share], nest, within_share)
        estimate, std_error, dof = _nested(
            result.record.with_targets([price, nest]), values[price], values[share], within, nest
        )
    if others := [name for name in result.endogenous if name not in (price, nest)]:
        cure = f" For a nested logit, give nest={others[0]!r}." if nest is None else ""
        warnings.warn(
            f"These elasticities ignore {listing(others)}, which the model also takes as endogenous. They are wrong "
            f"if that moves with the price or the shares.{cure}",
            stacklevel=2,
        )
    found = student.tested(estimate, std_error, dof, level)
    columns = {"elasticity": estimate, "std_error": std_error, "lower": found["lower"], "upper": found["upper"]}
    return pd.DataFrame(columns | {"inelastic": estimate > -1}, values.index)


def _nest_regressor(result: "Result", nest: str, price: str) -> str:
    regressors = [name for name in (*result.endogenous, *result.controls) if name != price]
    name = respelt(checked("nest", Name, nest), regressors)
    if name not in regressors:
        raise InputError(
            f"nest must name the regressor that is the log of the within-nest share, and the model has no {nest!r}."
            + suggest(nest, regressors)
        )
    return name


def _within_shares(table: Any, shares: pd.Series, nest: str, within_share: str | None) -> Floats:
    names = table_names(table)
    column = names.exact(nest) if within_share is None else names.one(within_share, "within_share")
    if column is None:
        raise InputError(f"The data have no column {nest!r}. Name the column of within-nest shares with within_share=.")
    values = _numeric(None, read_columns(table, [column])[0])[column].to_numpy(float)
    with np.errstate(over="ignore"):
        within = np.exp(values) if within_share is None else values
    if (impossible := (within > 1 + _ROUNDING) | (within < shares.to_numpy() * (1 - _ROUNDING))).any():
        holds = "the logs of within-nest shares" if within_share is None else "within-nest shares"
        raise InputError(
            f"{column!r} must hold {holds}, which lie between the market share and 1, but data row "
            f"{impossible.argmax() + 1} has {values[impossible][0]:.4g}."
        )
    return within


def _nested(
    result: Estimates, prices: pd.Series, shares: pd.Series, within: Floats, nest: str
) -> tuple[Floats, Floats, float]:
    """The nested logit's elasticities, their standard errors and the degrees of freedom."""
    names = [str(prices.name), nest]
    if not 0 <= result.params[nest] < 1:
        warnings.warn(
            f"The nesting parameter is {result.params[nest]:.3g}. Outside [0, 1) the nested logit does not describe "
            "consumers who maximise utility.",
            stacklevel=3,
        )
    points, covs = by_split(result, names)
    beta = points[:, :1]
    sigma = points[:, 1:]
    by_beta = prices.to_numpy() * ((1 - sigma * within) / (1 - sigma) - shares.to_numpy())
    by_sigma = prices.to_numpy() * beta * (1 - within) / (1 - sigma) ** 2
    gradient = np.stack([by_beta, by_sigma], axis=2)
    estimate, std_error = pool(beta * by_beta, np.einsum("sji,sik,sjk->sj", gradient, covs, gradient))
    return estimate, std_error, result.dof[names].min()


def _numeric(data: Any, columns: Mapping[str, Any]) -> pd.DataFrame:
    if text := [name for name, column in columns.items() if isinstance(column, pd.Categorical)]:
        raise InputError(f"{listing(text)} must hold numbers. Code categories as dummies first.")
    return pd.DataFrame(dict(columns), data.index if isinstance(data, pd.DataFrame) else None)
