"""How often the uniform bands of `fit_series` hold the whole curve, with independent errors and with dependent ones."""

import os
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit

import hdiv
from benchmarks.common import Figure, by_name, main
from benchmarks.dependent_designs import DESIGNS
from benchmarks.inference import ROLES, as_frame, figure, shares
from hdiv.arrays import Floats
from hdiv.series.curve import SeriesResult
from hdiv.simulate.designs import ar1, errors, linear_draw

Function = Callable[[Floats], Floats]
SAMPLES = int(os.environ.get("HDIV_BENCHMARK_SAMPLES", 120))
_ROWS = 1000
_CONTROLS = 120
_GIVEN_TERMS = 3
_POINTS = 20


def square() -> Iterator[Figure]:
    yield from _coverage("x²", np.square, lambda x: 2 * x)


def sine() -> Iterator[Figure]:
    yield from _coverage("sin x", np.sin, np.cos)


def bend() -> Iterator[Figure]:
    yield from _coverage("A sharp bend, log(1 + exp(6x − 3))/3", _bend, _bend_slope)


def kink() -> Iterator[Figure]:
    yield from _coverage("A kink, max(x, −x)", np.abs, None)


def weak_bend() -> Iterator[Figure]:
    yield from _coverage("The sharp bend, with twice the noise in d", _bend, _bend_slope, noise=1.0)


def months() -> Iterator[Figure]:
    yield from _dependent("months", "time", n=400)


def towns() -> Iterator[Figure]:
    yield from _dependent("towns", "coordinates")


def industries() -> Iterator[Figure]:
    yield from _dependent("industries", "shares")


def _bend(x: Floats) -> Floats:
    return np.logaddexp(0, 6 * x - 3) / 3


def _bend_slope(x: Floats) -> Floats:
    return 2 * expit(6 * x - 3)


def _coverage(name: str, curve: Function, slope: Function | None, noise: float = 0.5) -> Iterator[Figure]:
    holds, holds_slope, warned, silent_miss, width = shares(partial(_trial, curve, slope, noise), SAMPLES)
    detail = f"{SAMPLES} samples; mean width {width:.2f}; `few_terms` in {warned:.0%}"
    if warned > 0.5:
        detail += f"; missed without it in {silent_miss:.0%}"
    yield figure(name, holds, SAMPLES, 0.92)._replace(detail=detail)
    if slope:
        yield figure("Its derivative", holds_slope, SAMPLES, 0.92)._replace(detail="")


def _trial(curve: Function, slope: Function | None, noise: float, rng: Generator) -> list[float]:
    W = ar1(rng, _ROWS, _CONTROLS)
    u, v = errors(rng, _ROWS, 0.5)
    z = rng.standard_normal(_ROWS)
    d = z + 0.3 * W[:, 0] + noise * v
    found = hdiv.fit_series(as_frame(linear_draw(d, W, z, np.r_[0, np.ones(4)], u + curve(d))), **ROLES)
    band = found.curve()
    grid = band.index.to_numpy()
    holds = _holds(band, curve(grid) - curve(d).mean())
    holds_slope = _holds(found.derivative(), slope(grid)) if slope else np.nan
    warned = any(notice.code == "few_terms" for notice in found.warnings)
    return [holds, holds_slope, warned, not (holds or warned), (band.uniform_upper - band.uniform_lower).median()]


def _dependent(design: str, setting: str, **size: int) -> Iterator[Figure]:
    """A chosen size's bands have room for bias, which hides a wrong variance. Those of a given size have none."""
    found = shares(partial(_dependent_trial, design, size), SAMPLES)
    for how, (ours, without) in zip((f"{_GIVEN_TERMS} terms", "a chosen size"), found, strict=True):
        told = "{1:.3f} at a point, {2:.3f} in levels, {3:.3f} for the derivative, mean width {4:.2f}"
        detail = f"{SAMPLES} samples; {told.format(*ours)}; without it {without[0]:.3f}, {told.format(*without)}"
        yield figure(f"x²/2 on `{design}`, with `{setting}` and {how}", ours[0], SAMPLES, 0.92)._replace(detail=detail)


def _dependent_trial(design: str, size: dict[str, int], rng: Generator) -> list[list[list[float]]]:
    """By size, and then with and without the setting. The instrument is made strong enough for a curve."""
    table, model, errors = DESIGNS[design](rng, **size)
    rest = table.y - table.d
    d = (table.d + 2 * table.z_0 / table.z_0.std()) / 3
    table = table.assign(d=d, y=d**2 / 2 + rest)
    fit = partial(hdiv.fit_series, table, **model, n_jobs=1)
    return [[_parabola(fit(terms=terms, **each), d) for each in (errors, {})] for terms in (_GIVEN_TERMS, None)]


def _parabola(found: SeriesResult, d: pd.Series) -> list[float]:
    grid = np.linspace(*d.quantile([0.05, 0.95]), _POINTS)
    band = found.curve(grid)
    centred = (grid**2 - (d**2).mean()) / 2
    return [
        _holds(band, centred),
        ((band.lower < centred) & (centred < band.upper)).mean(),
        _holds(found.curve(grid, centered=False), grid**2 / 2),
        _holds(found.derivative(grid), grid),
        (band.uniform_upper - band.uniform_lower).median(),
    ]


def _holds(band: pd.DataFrame, truth: Floats) -> bool:
    return bool(((band.uniform_lower < truth) & (truth < band.uniform_upper)).all())


if __name__ == "__main__":
    main("curves", by_name(square, sine, bend, kink, weak_bend, months, towns, industries))
