"""How strong an omitted variable must be to overturn the estimate (Cinelli and Hazlett 2025).

Its strength is two partial R²: R_z with the instrument, and R_y with the outcome at any effect. It can move the
coefficient of y − bd on the instrument by √(df·R_y·R_z/(1 − R_z)) classical standard errors, which is algebra and holds
under any errors. It scales that coefficient's own standard error by √((1 − R_y)/(1 − R_z)·df/(df − 1)). The bounds hold
the b that the Anderson-Rubin test then keeps.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pandas as pd
from annotated_types import Gt

from hdiv import validation
from hdiv.arrays import Bools, Floats, positive
from hdiv.checks.covariates import column_of
from hdiv.checks.question import (
    LEVEL,
    Answer,
    Drawing,
    Grid,
    Listing,
    Question,
    check_all_kept,
    is_iv,
    require_data,
    require_one_regressor,
)
from hdiv.errors import InputError
from hdiv.inference import student
from hdiv.inference.estimates import Estimates
from hdiv.inference.live import Live
from hdiv.inference.moments import Moments
from hdiv.linalg.projection import Projection
from hdiv.linalg.rank import whitener
from hdiv.pipeline.threads import single_threaded_blas
from hdiv.read.names import Names

_MOST_BENCHMARKS = 50
_HALVINGS = 60
_COLUMNS = ["r2_instrument", "r2_outcome", "lower", "upper"]


@dataclass(frozen=True)
class ReducedForms:
    """The coefficients of [y, d] on the instrument, in the user's units but for a factor that they share."""

    coefficients: Floats
    cov: Floats
    """Under the fit's own errors."""
    classical: Floats
    df: int
    critical: float
    """Of t, with one degree of freedom gone to the omitted variable."""

    @property
    def estimate(self) -> float:
        return float(self.coefficients[0] / self.coefficients[1])

    def robustness_value(self) -> float:
        """The least R_z and R_y, both alike, at which the bounds hold 0 or have no end."""
        errors = np.sqrt(positive(self.classical.diagonal()))
        f = np.abs(self.coefficients) / errors / np.sqrt(self.df)
        least = self.critical * np.sqrt(self.cov.diagonal()) / errors / np.sqrt(self.df - 1)
        excess = np.maximum(f - least, 0)
        interior = 2 * excess / (np.sqrt(excess**2 + 4) + excess)
        return float(np.where(f * least > 1, np.maximum(f**2 - least**2, 0) / (1 + f**2), interior).min())

    def bounds(self, r2_instrument: Floats, r2_outcome: Floats) -> tuple[Floats, Floats]:
        """For omitted variables that are at most so strong. They are infinite where the first stage could be 0."""
        at_estimate = np.array([1, -self.estimate])
        least = self.critical**2 * (at_estimate @ self.cov @ at_estimate)
        least /= positive(at_estimate @ self.classical @ at_estimate) * self.df
        # One that explains more of the outcome would take away more noise than it adds bias.
        r2_outcome = np.minimum(r2_outcome, r2_instrument / positive(least + r2_instrument))
        left = np.maximum(1 - r2_instrument, 1e-100)
        of_noise = self.critical * np.sqrt((1 - r2_outcome) / left * self.df / (self.df - 1))
        of_bias = np.sqrt(self.df * r2_outcome * r2_instrument / left)

        def rejects(mix: Floats) -> Bools:
            own, classical = (
                np.sqrt(np.einsum("i...,ij,j...", mix, V, mix).clip(0)) for V in (self.cov, self.classical)
            )
            return np.abs(np.tensordot(self.coefficients, mix, 1)) > of_noise * own + of_bias * classical

        unit = np.sqrt(self.classical[0, 0] / positive(self.classical[1, 1]))

        def end(side: int) -> Floats:
            """The values that are kept form one interval round the estimate, so bisection finds its ends."""
            kept = np.full(of_bias.shape, np.arctan(self.estimate / unit))
            rejected = np.full(of_bias.shape, side * np.pi / 2)
            for _ in range(_HALVINGS):
                middle = (kept + rejected) / 2
                is_out = rejects(np.array([np.cos(middle), -unit * np.sin(middle)]))
                kept, rejected = np.where(is_out, kept, middle), np.where(is_out, middle, rejected)
            return np.where(rejects(np.array([0.0, 1.0])), unit * np.tan(kept), side * np.inf)

        return end(-1), end(1)


@dataclass(frozen=True, eq=False)
class Confounding:
    """What `Result.sensitivity` finds."""

    target: str
    level: float
    robustness_value: float
    bounds: pd.DataFrame
    """By benchmark: an omitted variable's `r2_instrument` and `r2_outcome`, and the `lower` and `upper` bound."""
    times: float
    forms: ReducedForms

    @property
    def verdict(self) -> str:
        if self.robustness_value == 0:
            return "The weak-instrument set holds 0, or has no end, even with nothing omitted."
        return (
            f"To make {self.target!r} insignificant, an omitted variable must explain "
            f"{100 * self.robustness_value:.3g}% of what the controls leave of the instrument or of the outcome."
        )

    def __repr__(self) -> str:
        table = [self.bounds.to_string()] * bool(len(self.bounds))
        return "\n".join([f"Robustness value: {self.robustness_value:.4g}. {self.verdict}", *table])


def sensitivity(
    result: Estimates, benchmarks: str | Sequence[str] | None = None, times: float = 1.0, level: float = 0.95
) -> Confounding:
    target = require_one_regressor(result, "sensitivity")
    times = validation.checked("times", Annotated[float, Gt(0)], times)
    if len(result.instruments) > 1:
        raise InputError(
            f"sensitivity needs one instrument, and this fit has {len(result.instruments):,}. Fit with each alone."
        )
    live = require_data(result, "sensitivity")
    check_all_kept(live, "sensitivity")
    groups = _groups(result, live, benchmarks)
    with single_threaded_blas():
        variables = np.column_stack([live.design.Z.select(slice(len(result.controls), None))[:], live.Y])
        own = _squares(variables, live.design.controls)
        strengths = [_strength(own, _squares(variables, _without(live, group)), times) for group in groups.values()]
    forms = _reduced_forms(result, live, own[1], level)
    r2_instrument, r2_outcome = np.reshape(strengths, (-1, 2)).T
    columns = [r2_instrument, r2_outcome, *forms.bounds(r2_instrument, r2_outcome)]
    bounds = pd.DataFrame(dict(zip(_COLUMNS, columns, strict=True)), pd.Index(list(groups), name="benchmark"))
    return Confounding(target, level, forms.robustness_value(), bounds, times, forms)


def _reduced_forms(result: Estimates, live: Live, residual_squares: Floats, level: float) -> ReducedForms:
    moments: Moments = live.record("joint_moments").times(live.scales)
    df = live.design.everything.rows_left
    if not len(moments.sums) or df < 2 or not moments.sums[0, 1]:
        raise InputError("sensitivity needs an instrument that predicts the regressor, and rows to spare.")
    classical = residual_squares * np.outer(live.scales, live.scales) / df
    critical = float(student.quantile(level, min(df - 1, moments.dof)))
    return ReducedForms(moments.sums[0], moments.cov, classical, df, critical)


def _groups(result: Estimates, live: Live, benchmarks: str | Sequence[str] | None) -> dict[str, list[int]]:
    """The places of each benchmark's controls. A category stands for all its dummies."""
    patterns = () if benchmarks is None else validation.checked("benchmarks", validation.Names, benchmarks)
    if patterns and live.spec.learner:
        raise InputError("A learner has taken up the controls' effects, so they cannot be benchmarks. Name none.")
    members: dict[str, list[int]] = {}
    for place, name in enumerate(result.controls):
        source = name.partition("[")[0] if name.endswith("]") and ":" not in name else name
        for key in dict.fromkeys([name, source, column_of(source)]):
            members.setdefault(key, []).append(place)
    if dropped := [name for name in patterns if name in result.dropped and name not in members]:
        raise InputError(f"The benchmark {dropped[0]!r} was dropped ({result.dropped[dropped[0]]}). Name another.")
    names = Names(list(members), "control").select(patterns, "benchmarks")
    if len(names) > _MOST_BENCHMARKS:
        raise InputError(f"benchmarks names {len(names):,} controls, and takes at most {_MOST_BENCHMARKS}. Name fewer.")
    return {name: members[name] for name in names}


def _without(live: Live, group: Sequence[int]) -> Projection:
    chosen = live.design.is_control.copy()
    chosen[group] = False
    return live.design.projection(chosen)


def _squares(variables: Floats, controls: Projection) -> tuple[float, Floats]:
    """For [z, y, d]: z's squares net of the controls, and the products of [y, d] net of both."""
    net = controls.residuals(variables, is_net=True)
    gram = net.T @ net
    return gram[0, 0], gram[1:, 1:] - np.outer(gram[0, 1:], gram[0, 1:]) / positive(gram[0, 0])


def _strength(own: tuple[float, Floats], without: tuple[float, Floats], times: float) -> tuple[float, float]:
    """R_z and R_y of an omitted variable that is so many times as strong as a benchmark."""
    a = max(1 - own[0] / without[0], 0)
    white = whitener(without[1])
    # The benchmark's greatest partial R² with y − bd, over all b.
    c = max(1 - np.linalg.eigvalsh(white.T @ own[1] @ white)[0], 0)
    r2_instrument = times * a / positive(1 - a)
    if r2_instrument >= 1:
        return 1.0, 1.0
    h = times * a**2 / ((1 - times * a) * (1 - a))
    return r2_instrument, min((np.sqrt(times) + np.sqrt(h)) ** 2 / (1 - h) * c / positive(1 - c), 1)


def _answer(result: Estimates, asked: bool | Sequence[str], level: float) -> Answer:
    benchmarks = () if isinstance(asked, bool) else asked
    found = sensitivity(result, benchmarks, level=level)
    value = Listing("Sensitivity", [("Robustness value", found.robustness_value)], {"Robustness value": found.verdict})
    headings = {"r2_instrument": "R² with the instrument", "r2_outcome": "R² with the outcome"}
    note = f"The {LEVEL} bounds on {found.target} if a variable as strong as that control were omitted."
    bounds = Grid("Benchmark", found.bounds, note, headings)
    drawing = Drawing("sensitivity", "Sensitivity", "Contours of the bound nearer to 0", {"benchmarks": benchmarks})
    document = {"robustness_value": found.robustness_value, "bounds": found.bounds}
    return Answer({"sensitivity": document}, [value, bounds] if benchmarks else [value], [drawing])


def _in_table(result: Estimates, level: float) -> Listing:
    return Listing("Robustness value", [("", sensitivity(result, level=level).robustness_value)])


QUESTION = Question(answer=_answer, suits=is_iv, in_table=_in_table)
