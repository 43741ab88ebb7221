"""How often the uniform bands of `fit_series` hold the whole curve, with the default settings."""

import os
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from numpy.random import Generator
from scipy.special import expit

import hdiv
from benchmarks.common import Figure, by_name, main
from benchmarks.inference import ROLES, as_frame, figure, shares
from hdiv.arrays import Floats
from hdiv.simulate.designs import ar1, errors, linear_draw

Function = Callable[[Floats], Floats]
SAMPLES = int(os.environ.get("HDIV_BENCHMARK_SAMPLES", 120))
_ROWS = 1000
_CONTROLS = 120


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
    holds = ((band.uniform_lower < (truth := curve(grid) - curve(d).mean())) & (truth < band.uniform_upper)).all()
    holds_slope = np.nan
    if slope:
        slopes = found.derivative()
        holds_slope = ((slopes.uniform_lower < slope(grid)) & (slope(grid) < slopes.uniform_upper)).all()
    warned = any(notice.code == "few_terms" for notice in found.warnings)
    return [holds, holds_slope, warned, not (holds or warned), (band.uniform_upper - band.uniform_lower).median()]


if __name__ == "__main__":
    main("curves", by_name(square, sine, bend, kink, weak_bend))
