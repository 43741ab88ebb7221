"""The level of joint tests, weak-instrument sets and clustered intervals, with the default method."""

import os
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import chdtri, chndtrinc

import hdiv
from benchmarks.common import Figure, by_name, run_named
from hdiv.simulate.designs import Draw, ar1, errors, linear_draw, replication_rng
from hdiv.simulate.panel import PANEL, RECORD_SEED

SEED = int(os.environ.get("HDIV_BENCHMARK_SEED", RECORD_SEED))
ROLES = {"outcome": "y", "endogenous": "d*", "controls": "x*", "instruments": "z*", "n_jobs": 1}
JOINT_REPS = 500


def as_frame(draw: Draw) -> pd.DataFrame:
    blocks = {"d": draw.endogenous, "x": draw.controls, "z": draw.instruments}
    return pd.concat([pd.DataFrame({"y": draw.y}), *(pd.DataFrame(b).add_prefix(p) for p, b in blocks.items())], axis=1)


def with_roles(draw: Draw) -> tuple[pd.DataFrame, dict[str, Any]]:
    """A table with any fixed effects and clusters, and the arguments that fit it."""
    labels = {"absorb": draw.effects, "cluster": draw.clusters}
    labels = {role: values for role, values in labels.items() if values is not None}
    arguments = ROLES | {role: role for role in labels} | ({} if draw.controls.size else {"controls": None})
    return as_frame(draw).assign(**labels), arguments


def fit_draw(draw: Draw, **settings: Any) -> hdiv.Result:
    frame, arguments = with_roles(draw)
    return hdiv.fit(frame, **arguments, **settings)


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


def _tested(rng: Generator, W: np.ndarray, shocks: np.ndarray | float = 0, **clusters: np.ndarray) -> pd.DataFrame:
    """An IV model with a strong instrument, in which the controls W have no effect."""
    z, u, v = rng.standard_normal((3, len(W)))
    d = z + 0.5 * u + v
    return pd.DataFrame(W).add_prefix("x").assign(z=z, d=d, y=d + u + shocks, **clusters)


def _shared(rng: Generator, labels: np.ndarray, *columns: int) -> np.ndarray:
    return rng.standard_normal((labels.max() + 1, *columns))[labels]


def _one_way(sizes: Sequence[int], count: int, share: float, rng: Generator) -> pd.DataFrame:
    """`share` scales the part of the controls and of the error that a cluster shares."""
    group = np.repeat(np.arange(len(sizes)), sizes)
    W = rng.standard_normal((len(group), count)) + share * _shared(rng, group, count)
    return _tested(rng, W, share * _shared(rng, group), group=group)


def _two_way(firms: int, periods: int, count: int, share: float, rng: Generator) -> pd.DataFrame:
    firm, period = np.divmod(np.arange(firms * periods), periods)
    W = rng.standard_normal((len(firm), count)) + share * (_shared(rng, firm, count) + _shared(rng, period, count))
    return _tested(rng, W, share * (_shared(rng, firm) + _shared(rng, period)), group=firm, period=period)


def _rows(rows: int, count: int, is_skewed: bool, rng: Generator) -> pd.DataFrame:
    """The error's spread grows with the first control."""
    W = rng.lognormal(size=(rows, count)) if is_skewed else rng.standard_normal((rows, count))
    return _tested(rng, W, 0.5 * W[:, 0] * rng.standard_normal(rows))


def _category(rng: Generator) -> pd.DataFrame:
    return _tested(rng, np.eye(20)[np.arange(200) % 20, 1:])


_UNEQUAL = np.geomspace(1, 100, 40).round().astype(int).tolist()
JOINT_DESIGNS = {
    "16 zeros, 32 clusters": partial(_one_way, [20] * 32, 16, 0),
    "16 zeros, 32 clusters with shocks": partial(_one_way, [20] * 32, 16, 1),
    "3 zeros, 10 clusters with shocks": partial(_one_way, [20] * 10, 3, 1),
    "3 zeros, 40 clusters of 1 to 100 rows with shocks": partial(_one_way, _UNEQUAL, 3, 1),
    "8 zeros, 40 clusters of 1 to 100 rows with shocks": partial(_one_way, _UNEQUAL, 8, 1),
    "8 zeros, 50 × 32 clusters": partial(_two_way, 50, 32, 8, 0),
    "5 zeros, 30 × 20 clusters with shocks": partial(_two_way, 30, 20, 5, 0.7),
    "20 zeros, 100 rows": partial(_rows, 100, 20, False),
    "10 zeros of lognormal controls, 200 rows": partial(_rows, 200, 10, True),
    "19 dummies of a category, 200 rows": _category,
}


def _fit_joint(frame: pd.DataFrame, method: str) -> hdiv.Result:
    clusters = [name for name in ("group", "period") if name in frame]
    return hdiv.fit(frame, **ROLES, method=method, targets="x*", cluster=clusters, splits=1)


def joint_tests() -> Iterator[Figure]:
    """Power is against equal coefficients, of a size that a test with a known variance would find nine times in ten.

    It is set beside the power of the same statistic at the critical value that the simulation shows to be exact. A
    refusal counts as no rejection.
    """

    def trial(result: hdiv.Result, value: float) -> tuple[float, float]:
        try:
            test = result.wald_test(list(result.params.index), value)
        except hdiv.InputError:
            return np.nan, 0
        return test.p_value, test.statistic

    for (label, design), method in product(JOINT_DESIGNS.items(), ("refit", "2sls")):
        fits = [_fit_joint(design(replication_rng(SEED, number)), method) for number in range(JOINT_REPS)]
        estimates = np.array([fit.params for fit in fits])
        count = estimates.shape[1]
        noncentrality = chndtrinc(chdtri(count, 0.05), count, 0.1)
        distance = np.sqrt(noncentrality / np.linalg.inv(np.cov(estimates.T)).sum())
        null_p, null_w = np.transpose([trial(fit, 0) for fit in fits])
        other_p, other_w = np.transpose([trial(fit, distance) for fit in fits])
        found = figure(f"`{method}`: {label}", float(np.mean(null_p < 0.05)), JOINT_REPS, 0, 0.08)
        power = f"power {np.mean(other_p < 0.05):.2f} of {np.mean(other_w > np.quantile(null_w, 0.95)):.2f}"
        refused = f"; {np.isnan(null_p).mean():.0%} refused" if np.isnan(null_p).mean() >= 0.005 else ""
        yield found._replace(detail=f"{found.detail}; {power}{refused}")


def clustered_bands() -> Iterator[Figure]:
    def covers(design: Callable[[Generator], pd.DataFrame], rng: Generator) -> bool:
        bounds = _fit_joint(design(rng), "refit").conf_int(simultaneous=True)
        return bool(((bounds.lower < 0) & (bounds.upper > 0)).all())

    designs = {"40 zeros, 8 clusters": partial(_one_way, [60] * 8, 40, 0)}
    designs |= {label: JOINT_DESIGNS[label] for label in ("16 zeros, 32 clusters with shocks", "20 zeros, 100 rows")}
    for label, design in designs.items():
        covered = float(shares(partial(covers, design), JOINT_REPS))
        yield figure(f"Simultaneous intervals hold {label}", covered, JOINT_REPS, 0.92)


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
    run_named(
        {
            "inference": by_name(wald, simultaneous, clustered_bands, weak_instruments, clustered_panel),
            "joint_tests": by_name(joint_tests),
        }
    )
