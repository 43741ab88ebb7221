"""Designs whose errors depend across time, space or sectors. In all, d and x_0 have the coefficient 1."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator

from hdiv.arrays import Floats
from hdiv.simulate.designs import ar1, errors


class Case(NamedTuple):
    table: pd.DataFrame
    model: dict[str, Any]
    """The arguments of `hdiv.fit` that say nothing of the errors."""
    errors: dict[str, Any]
    """Those that do."""


def _case(d: Floats, u: Floats, W: Floats, E: Floats, errors: dict[str, Any], **columns: Any) -> Case:
    """y = d + x_0 + u. The columns `effect` and `weight` are absorbed and used as weights."""
    parts = [pd.DataFrame({"y": d + W[:, 0] + u, "d": d, **columns})]
    parts += [pd.DataFrame(block).add_prefix(prefix) for prefix, block in (("x_", W), ("z_", E))]
    model = {"outcome": "y", "endogenous": "d", "controls": "x_*", "instruments": "z_*"}
    return Case(pd.concat(parts, axis=1), model | ({"weights": "weight"} if "weight" in columns else {}), errors)


def _from_fields(fields: Floats, p: int, errors: dict[str, Any], **columns: Any) -> Case:
    """The first two columns are errors, and the next p the controls. The others are equally strong instruments."""
    (u, e), W, E = fields[:, :2].T, fields[:, 2 : 2 + p], fields[:, 2 + p :]
    return _case(E.sum(axis=1) / np.sqrt(E.shape[1]) + 0.6 * u + 0.8 * e, u, W, E, errors, **columns)


def _with(case: Case, **model: Any) -> Case:
    return case._replace(model=case.model | model)


# Time


def months(rng: Generator, n: int = 200, rho: float = 0.7, p: int = 5, instruments: int = 1) -> Case:
    """The instruments, the errors and the controls all persist."""
    return _from_fields(ar1(rng, 2 + p + instruments, n, rho).T, p, {"time": "month"}, month=np.arange(n))


def months_with_gaps(rng: Generator) -> Case:
    """A third of the months are missing at random, and so is a stretch of ten years. The rows are weighted."""
    case = months(rng, 420)
    table = case.table.assign(weight=rng.lognormal(sigma=0.7, size=420)).query("month < 150 or month >= 270")
    return _with(case._replace(table=table.sample(frac=2 / 3, random_state=rng)), weights="weight")


def months_two_regressors(rng: Generator, n: int = 300) -> Case:
    u, e, f, *rest = ar1(rng, 11, n, 0.7)
    W, E = np.transpose(rest[:5]), np.transpose(rest[5:])
    case = _case(E[:, 0] + 0.4 * E[:, 2] + 0.6 * u + 0.8 * e, u, W, E, {"time": "month"}, month=np.arange(n))
    return _with(case._replace(table=case.table.assign(d_2=E[:, 1] + 0.4 * E[:, 2] - 0.5 * u + f)), endogenous="d*")


def months_mixed_instruments(rng: Generator) -> Case:
    """One strong instrument does not persist at all, and two weak ones do, as do many controls."""
    (u, e), (W, slow) = ar1(rng, 2, 300, 0.7), np.split(ar1(rng, 42, 300, 0.7).T, [40], axis=1)
    E = np.column_stack([rng.standard_normal(300), slow])
    return _case(E @ [1, 0.1, 0.1] + 0.6 * u + 0.8 * e, u, W, E, {"time": "month"}, month=np.arange(300))


def common_shocks(rng: Generator, units: int = 30, years: int = 80, own: float = 0, instruments: int = 1) -> Case:
    """A panel whose units share persistent shocks, each with its own loading. A unit's own part persists by `own`."""
    unit, year = np.divmod(np.arange(units * years), years)
    loading = np.linspace(0, 2, units)[unit, None]
    shocks = loading * ar1(rng, 1 + instruments, years, 0.6).T[year]
    u, e, x, *parts = ar1(rng, (3 + instruments) * units, years, own).reshape(-1, len(unit))
    E = shocks[:, 1:] + np.transpose(parts)
    # With many instruments, the regressor feels the errors' shock too, or leaving it out would not matter.
    d = E.sum(axis=1) / np.sqrt(instruments) + 0.6 * (u + shocks[:, 0] * (instruments > 1)) + 0.8 * e
    return _with(_case(d, shocks[:, 0] + u, x[:, None], E, {"time": "year"}, unit=unit, year=year), absorb="unit")


def year_effects(rng: Generator) -> Case:
    """A shorter panel with both sets of effects, which leave the shocks' unequal part."""
    return _with(common_shocks(rng, 40, 30), absorb=["unit", "year"])


def persistent_units(rng: Generator, years: int = 25) -> Case:
    """Each unit's own part persists far beyond the rule for time, so the units are clusters too."""
    return common_shocks(rng, 50, years, own=0.95)._replace(errors={"time": "year", "cluster": "unit"})


def units_alone(rng: Generator, units: int = 60, years: int = 10) -> Case:
    """A short panel with nothing in common between its units, which shows what adding time to clusters costs."""
    unit, year = np.divmod(np.arange(units * years), years)
    fields = ar1(rng, 5 * units, years, 0.9).reshape(5, -1).T
    return _from_fields(fields, 2, {"time": "year", "cluster": "unit"}, unit=unit, year=year)


def rotating_judges(rng: Generator, n: int = 3000, periods: int = 150, judges: int = 40) -> Case:
    """Each judge sits for half of the months, whose shocks move decisions and outcomes alike."""
    judge, (u, v) = rng.integers(judges, size=n), errors(rng, n, 0.6)
    month = (judge * periods // judges + rng.integers(periods // 2, size=n)) % periods
    shock = 0.5 * ar1(rng, 1, periods, 0.7)[0, month]
    d = 1.0 * (0.6 * rng.standard_normal(judges)[judge] + shock + v > 0)
    return _case(d, shock + u, rng.standard_normal((n, 2)), np.eye(judges)[judge, 1:], {"time": "month"}, month=month)


# Space


@cache
def _map(n: int) -> tuple[Floats, Floats]:
    rng = np.random.default_rng(n)
    centres = rng.uniform([33, -115], [47, -80], (12, 2))
    lat, lon = (centres[rng.integers(12, size=n)] + 2 * rng.standard_normal((n, 2))).T
    return lat, lon


@cache
def _field(n: int, reach: float) -> Floats:
    north, east = np.radians(_map(n))
    points = np.c_[np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    kilometres = 6371 * np.arccos(np.clip(points @ points.T, -1, 1))
    return np.linalg.cholesky(np.exp(-kilometres / reach) + 1e-9 * np.eye(n))


def towns(rng: Generator, n: int = 400, reach: float = 100, p: int = 5, instruments: int = 1) -> Case:
    """Towns in twelve regions. Everything is alike within about `reach` km."""
    lat, lon = _map(n)
    fields = _field(n, reach) @ rng.standard_normal((n, 2 + p + instruments))
    return _from_fields(fields, p, {"coordinates": ["lat", "lon"]}, lat=lat, lon=lon)


def towns_weighted(rng: Generator) -> Case:
    """By population, which is very skewed. The errors are no smaller in large towns."""
    case = towns(rng)
    return _with(case._replace(table=case.table.assign(weight=rng.lognormal(size=400))), weights="weight")


def firms_in_towns(rng: Generator, n: int = 300, each: int = 4, trades: int = 40) -> Case:
    """Firms share their town's shocks, and those of their trade wherever they are."""
    town, trade = np.arange(n * each) // each, rng.integers(trades, size=n * each)
    lat, lon = (axis[town] for axis in _map(n))
    fields = (_field(n, 100) @ rng.standard_normal((n, 6)))[town] + rng.standard_normal((trades, 6))[trade]
    fields = (fields + rng.standard_normal(fields.shape)) / np.sqrt(3)
    return _from_fields(fields, 3, {"coordinates": ["lat", "lon"], "cluster": "trade"}, lat=lat, lon=lon, trade=trade)


# Sectors


def industries(
    rng: Generator, n: int = 500, sectors: int = 100, skew: float = 0, p: int = 5, family: int = 1, instruments: int = 1
) -> Case:
    """Places with like industries share their errors. An instrument is the shares s_* times the sectors' shocks.

    Half of a shock's variance is common to a `family` of so many sectors.
    """
    sizes = np.arange(1, sectors + 1) ** -float(skew)
    shares, (u, v) = rng.dirichlet(6 * sizes / sizes.sum(), n), errors(rng, n, 0.6)
    clusters = np.arange(sectors) // family
    own, common = rng.standard_normal((2, sectors, 1 + instruments))
    shocks = (own + common[clusters]) / np.sqrt(2)
    shared, E = shares @ shocks[:, 0], shares @ shocks[:, 1:]
    d = 2 * E.sum(axis=1) / np.sqrt(instruments) + 0.5 * v
    columns = {f"s_{j}": column for j, column in enumerate(shares.T)}
    case = _case(d, 1.5 * shared + 0.5 * u, rng.standard_normal((n, p)), E, {"shares": "s_*"}, **columns)
    if family > 1:
        case.errors["sectors"] = pd.DataFrame({"sector": list(columns), "cluster": clusters})
    return case


def industries_in_states(rng: Generator, states: int = 40) -> Case:
    """Places are weighted, and also share their state's shock."""
    case, state = industries(rng), rng.integers(states, size=500)
    y = case.table.y + 0.5 * rng.standard_normal(states)[state]
    table = case.table.assign(y=y, state=state, weight=rng.lognormal(sigma=0.7, size=500))
    return Case(table, case.model | {"weights": "weight"}, case.errors | {"cluster": "state"})


DESIGNS: dict[str, Callable[[Generator], Case]] = {
    "months": months,
    "months_many_controls": partial(months, p=50),
    "months_independent": partial(months, rho=0),
    "common_shocks": common_shocks,
    "towns": towns,
    "towns_many_controls": partial(towns, p=80),
    "towns_independent": partial(towns, reach=0.01),
    "industries": industries,
    "big_industries": partial(industries, skew=0.9),
    "months_with_gaps": months_with_gaps,
    "months_two_regressors": months_two_regressors,
    "months_mixed_instruments": months_mixed_instruments,
    "months_many_instruments": partial(months, n=400, instruments=30),
    "months_wide": partial(months, p=250),
    "days": partial(months, n=3000, rho=0.95),
    "year_effects": year_effects,
    "common_shocks_many_instruments": partial(common_shocks, instruments=15),
    "rotating_judges": rotating_judges,
    "persistent_units": persistent_units,
    "units_alone": units_alone,
    "towns_weighted": towns_weighted,
    "towns_many_instruments": partial(towns, instruments=30),
    "towns_wide": partial(towns, n=200, p=250),
    "firms_in_towns": firms_in_towns,
    "industries_in_states": industries_in_states,
    "industries_in_families": partial(industries, sectors=200, family=5),
    "industries_many_instruments": partial(industries, instruments=15),
    "industries_wide": partial(industries, n=200, sectors=50, p=250),
    "more_industries_than_places": partial(industries, n=150, sectors=300),
}
