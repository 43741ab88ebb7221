"""Designs whose controls confound along curves. The coefficient of d, or the effect on compliers, is 1 in each."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.signal import lfilter
from scipy.special import expit

from hdiv.arrays import Floats
from hdiv.simulate.designs import errors

ROWS = 1200
ROLES = {"outcome": "y", "endogenous": "d", "controls": "x_*", "instruments": "z_*"}


class Curved(NamedTuple):
    table: pd.DataFrame
    model: dict[str, Any]


def _case(y: Floats, d: Floats, W: Floats, E: Any, settings: dict[str, Any] | None = None, **labels: Any) -> Curved:
    blocks = [pd.DataFrame(block).add_prefix(prefix) for prefix, block in {"x_": W, "z_": E}.items()]
    return Curved(pd.concat([pd.DataFrame({"y": y, "d": d, **labels}), *blocks], axis=1), ROLES | (settings or {}))


def _confounded(rng: Generator, W: Floats, common: Floats, more: Any = 0) -> Curved:
    """`common` moves the instrument and the outcome alike."""
    u, v = errors(rng, len(W), 0.6)
    z = common + rng.standard_normal(len(W))
    return _case(z + v + common + more + u, z + v, W, z)


def earnings(rng: Generator) -> Curved:
    """Eligibility and the outcome both rise and fall with age, and jump at an income threshold."""
    W, (u, v) = rng.standard_normal((ROWS, 6)), errors(rng, ROWS, 0.6)
    curve = np.cos(1.5 * W[:, 0]) + (W[:, 1] > 0.8)
    z = 1.0 * (1.2 * (curve - 0.5) + rng.logistic(size=ROWS) > 0)
    d = 1.0 * (2 * z - 1 + v > 0)
    return _case(d + 0.8 * curve + u, d, W, z)


def products(rng: Generator) -> Curved:
    W = rng.standard_normal((ROWS, 6))
    return _confounded(rng, W, 0.7 * np.tanh(2 * W[:, 0]) * W[:, 1], W[:, 2])


def curves_and_counties(rng: Generator) -> Curved:
    """One curve, and a hundred county dummies that trees cannot learn."""
    W, county = rng.standard_normal((ROWS, 4)), rng.integers(100, size=ROWS)
    common = 0.5 * np.abs(W[:, 0]) + 0.5 * rng.standard_normal(100)[county]
    return _confounded(rng, np.hstack([W, np.eye(100)[county, 1:]]), common)


def straight(rng: Generator) -> Curved:
    """Nothing bends: what learning costs where it was not needed."""
    W = rng.standard_normal((ROWS, 6))
    return _confounded(rng, W, W[:, 0], W[:, 1:3].sum(axis=1))


def villages(rng: Generator) -> Curved:
    """60 clusters, which share half of the variance of the controls, the instrument and the errors."""
    village = np.arange(ROWS) % 60
    draws = (rng.standard_normal((60, 7))[village] + rng.standard_normal((ROWS, 7))) / np.sqrt(2)
    W, (noise, u, own) = draws[:, :4], draws[:, 4:].T
    curve = np.sin(1.5 * W[:, 0]) + 0.4 * W[:, 1] ** 2
    d = curve + noise + 0.6 * u + 0.8 * own
    return _case(d + curve + u, d, W, curve + noise, {"cluster": "village"}, village=village)


def short_panel(rng: Generator) -> Curved:
    """Weighted units that are seen four times, with absorbed effects and controls that change slowly."""
    unit, (u, v) = np.arange(ROWS) // 4, errors(rng, ROWS, 0.6)
    W = 0.8 * rng.standard_normal((ROWS // 4, 4))[unit] + 0.6 * rng.standard_normal((ROWS, 4))
    common = np.abs(W[:, 0]) + 0.5 * W[:, 1] * W[:, 2] + rng.standard_normal(ROWS // 4)[unit]
    z = common + rng.standard_normal(ROWS)
    settings = {"absorb": "unit", "cluster": "unit", "weights": "w"}
    return _case(z + v + common + u, z + v, W, z, settings, unit=unit, w=rng.uniform(0.5, 2, ROWS))


def weak_months(rng: Generator) -> Curved:
    """400 months in which everything persists, with an instrument so weak that only the robust set is valid."""
    draws = lfilter([0.8], [1, -0.6], rng.standard_normal((400, 6)), axis=0)
    W, (noise, u, own) = draws[:, :3], draws[:, 3:].T
    curve = np.cos(1.5 * W[:, 0]) + 0.4 * W[:, 1] * W[:, 2]
    d = 0.15 * (curve + noise) + 0.6 * u + 0.8 * own
    return _case(d + curve + u, d, W, curve + noise, {"time": "t"}, t=np.arange(400))


def many_instruments(rng: Generator) -> Curved:
    """30 modest instruments, each with its own mix of two curves."""
    W, (u, v) = rng.standard_normal((ROWS, 4)), errors(rng, ROWS, 0.6)
    curves = np.column_stack([np.cos(1.5 * W[:, 0]), W[:, 1] * W[:, 2] / 2])
    E = curves @ rng.uniform(0, 0.6, (2, 30)) + rng.standard_normal((ROWS, 30))
    d = E.sum(axis=1) / 12 + v
    return _case(d + curves.sum(axis=1) + u, d, W, E)


def sorted_judges(rng: Generator) -> Curved:
    """40 judges, of whom the strict ones get more of the cases that are extreme on one control."""
    W, (u, v) = rng.standard_normal((ROWS, 4)), errors(rng, ROWS, 0.6)
    curve, strictness = np.abs(W[:, 0]) - 0.8, np.linspace(-1, 1, 40)
    judge = (1.5 * np.outer(curve, strictness) + rng.gumbel(size=(ROWS, 40))).argmax(axis=1)
    d = strictness[judge] + 0.5 * curve + v
    return _case(d + 1.5 * curve + u, d, W, pd.Categorical(judge))


def offers(rng: Generator) -> Curved:
    """Nobody is treated without the offer, and the effect is largest for those who are seldom offered."""
    W, (u, v) = rng.standard_normal((ROWS, 4)), errors(rng, ROWS, 0.6)
    z = 1.0 * (rng.random(ROWS) < expit(np.tanh(W[:, 0]) - np.abs(W[:, 1]) + 0.3))
    d = z * (v > -0.3)
    effect = 1 + np.abs(W[:, 1]) - np.sqrt(2 / np.pi)
    return _case(effect * d + np.sin(W[:, 0]) + W[:, 1] ** 2 / 2 + u, d, W, z)


def offers_to_villages(rng: Generator) -> Curved:
    """Whole villages get the offer, 80 of them, with chances that bend along what the village is like."""
    village = np.arange(ROWS) % 80
    trait, shock = rng.standard_normal((2, 80))
    z = 1.0 * (rng.random(80) < expit(0.6 - 0.8 * np.abs(trait)))[village]
    W, (u, v) = np.column_stack([trait[village], rng.standard_normal((ROWS, 2))]), errors(rng, ROWS, 0.6)
    d = 1.0 * (2 * z - 1 + v > 0)
    y = d + np.abs(W[:, 0]) + np.cos(W[:, 1]) + 0.4 * shock[village] + u
    return _case(y, d, W, z, {"cluster": "village"}, village=village)


DESIGNS = {
    design.__name__: design
    for design in (
        *(earnings, products, curves_and_counties, straight),
        *(villages, short_panel, weak_months, many_instruments, sorted_judges),
    )
}
LATE_DESIGNS = {f"late_{design.__name__}": design for design in (earnings, offers, offers_to_villages)}
