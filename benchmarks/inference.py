"""The level of joint tests, weak-instrument sets and clustered intervals, with the default method."""

import os
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
from numpy.random import Generator

import hdiv
from benchmarks.common import Figure, main
from hdiv.simulate.draw import Draw, ar1, errors, linear_draw, replication_rng
from hdiv.simulate.panel import PANEL, RECORD_SEED

SEED = int(os.environ.get("HDIV_BENCHMARK_SEED", RECORD_SEED))
ROLES = {"outcome": "y", "endogenous": "d*", "controls": "x*", "instruments": "z*", "n_jobs": 1}


def as_frame(draw: Draw) -> pd.DataFrame:
    blocks = {"d": draw.endogenous, "x": draw.controls, "z": draw.instruments}
    return pd.concat([pd.DataFrame({"y": draw.y}), *(pd.DataFrame(b).add_prefix(p) for p, b in blocks.items())], axis=1)


def shares(trial: Callable[[Generator], object], reps: int) -> np.ndarray:
    return np.mean([trial(replication_rng(SEED, number)) for number in range(reps)], axis=0)


def figure(work: str, share: float, reps: int, least: float, most: float = 1) -> Figure:
    target = f"≥ {least}" if most == 1 else f"{least} to {most}" if least else f"≤ {most}"
    error = np.sqrt(share * (1 - share) / reps)
    return Figure(work, f"{share:.3f} ({error:.3f})", target, least <= share <= most, f"{reps} samples")


def wald() -> Iterator[Figure]:
    def rejects(name: str, tested: list[str], rng: Generator) -> bool:
        draw = PANEL[name](rng)
        frame = as_frame(draw)
        truth = pd.Series(draw.beta, frame.columns[1 : 1 + len(draw.beta)])[tested]
        return hdiv.fit(frame, **ROLES, targets=tested, splits=3).wald_test(np.eye(len(tested)), truth).p_value < 0.05

    for name, tested, reps in (("sparse", ["d0", "x0", "x9"], 500), ("ten_endogenous", ["d0", "d1", "d5"], 200)):
        share = shares(partial(rejects, name, tested), reps)
        yield figure(f"Wald test of three true values on `{name}`: rejections at 5%", float(share), reps, 0.03, 0.08)


def simultaneous() -> Iterator[Figure]:
    def covers(rng: Generator) -> bool:
        draw = PANEL["sparse"](rng)
        frame = as_frame(draw)
        bounds = hdiv.fit(frame, **ROLES, targets=list(frame.columns[1:101])).conf_int(simultaneous=True)
        return bool(((bounds.lower < draw.beta[:100]) & (draw.beta[:100] < bounds.upper)).all())

    yield figure("Simultaneous intervals hold 100 coefficients of `sparse`", float(shares(covers, 150)), 150, 0.92)


def weak_instruments() -> Iterator[Figure]:
    def trial(count: int, strength: float, rng: Generator) -> list[bool]:
        W, (u, v) = ar1(rng, 200, 100), errors(rng, 200, 0.8)
        E = ar1(rng, 200, count) + 0.3 * W[:, :1]
        draw = linear_draw(strength * E[:, 0] + 0.5 * W[:, :3].sum(1) + v, W, E, np.ones(5), u)
        result = hdiv.fit(as_frame(draw), **ROLES, splits=3)
        warned = any(warning.code == "weak_instruments" for warning in result.warnings)
        return [any(lower <= 1 <= upper for lower, upper in result.weak_iv_set()), not warned]

    for count, strength, reps in ((1, 0, 300), (1, 0.15, 300), (3, 0, 300), (50, 0, 300), (50, 0.15, 300)):
        covered, unwarned = shares(partial(trial, count, strength), reps)
        label = f"{count} {'weak' if strength else 'irrelevant'} instrument{'s' * (count > 1)}"
        yield figure(f"`weak_iv_set` holds the truth: {label}, 100 controls, n = 200", covered, reps, 0.93)
        if not strength:
            yield figure(f"No warning is given: {label}", unwarned, reps, 0, 0.01)


def clustered_panel() -> Iterator[Figure]:
    def covers(count: int, rng: Generator) -> bool:
        unit = np.arange(500) // 10

        def persistent(columns: int) -> np.ndarray:
            return ar1(rng, 50 * columns, 10, 0.8).reshape(columns, 500).T

        effect, W, E, (u, v) = rng.standard_normal(50)[unit], persistent(200), persistent(count), persistent(2).T
        W, E = W + 0.5 * effect[:, None], E + 0.4 * W[:, :1] + effect[:, None]
        d = E[:, :2].sum(1) + 0.5 * W[:, :3].sum(1) + effect + 0.6 * u + 0.8 * v
        frame = as_frame(linear_draw(d, W, E, np.r_[1, 1 / np.arange(1, 6)], u + 2 * effect)).assign(unit=unit)
        lower, upper = hdiv.fit(frame, **ROLES, absorb="unit", cluster="unit", splits=3).conf_int().iloc[0]
        return lower < 1 < upper

    for count, reps in ((1, 300), (20, 150)):
        work = f"Panel of 50 units × 10 periods, AR(0.8), 200 controls, {count} instrument{'s' * (count > 1)}: coverage"
        yield figure(work, float(shares(partial(covers, count), reps)), reps, 0.92)


if __name__ == "__main__":
    main("inference", {f.__name__: f for f in (wald, simultaneous, weak_instruments, clustered_panel)})
