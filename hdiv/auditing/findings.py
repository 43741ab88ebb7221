"""What an audit found: each method's coverage, and whether it holds its level."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import bdtr

from hdiv.auditing.plan import PLACEBO, REAL, REBUILT, AuditPlan, Trial
from hdiv.auditing.trials import NONLINEAR, TrialRecord, Trials
from hdiv.fitting.result import Result
from hdiv.inference.expressions import respelt
from hdiv.sample.needs import can_keep
from hdiv.validation import one_of

HOLDS = "holds"
BORDERLINE = "borderline"
FAILS = "fails"
REFUSED = "refused"
COLUMNS = (
    *("coverage", "coverage_error", "length", "bias", "warned", "missed_unwarned", "no_interval"),
    *("placebo_strong", "placebo_significant", "placebo_both", "estimate", "lower", "upper"),
)
CHANCE = 0.05
"""The level of the one-sided binomial tests behind a verdict."""
_SLACK = 0.01
"""A coverage this far under the level is as good as the level, however many samples there are."""
_WEAK = "weak_instruments"


@dataclass(frozen=True, eq=False, repr=False)
class Findings:
    """Each method's record on samples rebuilt from one data set."""

    plan: AuditPlan
    outcome: str
    target: str
    """The coefficient that `table`, `verdict` and `plot` judge. `for_target` picks another."""
    truth: dict[str, float]
    """Each target's coefficient in the rebuilt samples."""
    replications: pd.DataFrame
    """A row for each method, sample and target. Its `kind` is "real", "rebuilt" or "placebo"."""
    refusals: dict[str, str]
    """Why a method cannot fit the real data."""
    design: dict[str, Any]
    """How the samples were rebuilt and shuffled."""
    fits: dict[str, int]
    """How many fits were `computed` and how many `cached`."""
    _places: dict[Any, Any]
    """The rows of `replications`, by method, kind and target."""

    @classmethod
    def of(
        cls,
        trials: Trials,
        real: Mapping[str, Result | str],
        records: Mapping[Trial, TrialRecord],
        fits: dict[str, int],
    ) -> Self:
        fitted = [
            (Trial(label, REAL, 0), trials.bounds(fit), sorted({notice.code for notice in fit.warnings}), "")
            for label, fit in real.items()
            if isinstance(fit, Result)
        ]
        fitted += [(trial, record.bounds, record.warnings, record.error) for trial, record in records.items()]
        rows = [
            (*trial, target, *ends, " ".join(warnings), error)
            for trial, bounds, warnings, error in fitted
            for target, ends in zip(trials.targets, bounds.tolist(), strict=True)
        ]
        columns = ["method", "kind", "sample", "target", "estimate", "lower", "upper", "warnings", "error"]
        replications = pd.DataFrame(rows, columns=columns)
        base = trials.base
        truth = trials.truth
        design = {
            "nobs": base.nobs,
            "clusters": base.dependence.describe().clusters,
            "is_crowded": not can_keep(len(base.controls), base.rows_left),
            "controls": "layers" if truth.systematic.is_layered else "least squares" if base.controls else None,
            "has_curves": truth.has_curves,
            "real_strength": dict(zip(base.endogenous, truth.first_stage.real_share.tolist(), strict=True)),
            "shuffle": str(trials.placebos) if any(trial.kind == PLACEBO for trial in records) else None,
            "why_no_placebos": trials.why_no_placebos,
            "errors": str(base.dependence.describe()),
            "shared_variance": truth.first_stage.errors.shared_variance,
        }
        return cls(
            plan=trials.plan,
            outcome=base.outcome,
            target=trials.targets[0],
            truth={name: truth.coefficients[name] for name in trials.targets},
            replications=replications,
            refusals={label: why for label, why in real.items() if isinstance(why, str)},
            design=design,
            fits=fits,
            _places=replications.groupby(["method", "kind", "target"]).indices,
        )

    @property
    def bar(self) -> float:
        """The least tolerable coverage, which misses twice as often as promised: 0.90 for 95% intervals."""
        return round(max(2 * self.plan.level - 1, self.plan.level - 0.1, self.plan.level / 2), 12)

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each method, with `coverage`, `length`, `bias`, `warned` and more. docs/audit.md lists them."""
        rows = {label: self._row(label) for label in self.plan.specs}
        table = pd.DataFrame.from_dict(rows, orient="index").reindex(columns=[*COLUMNS, "verdict", "note"])
        return table.rename_axis("method")

    @property
    def best(self) -> str | None:
        """The method with the shortest interval among those that hold their level, or None."""
        lengths = self.table.length[self.table.verdict == HOLDS]
        return str(lengths.idxmin()) if len(lengths) else None

    def for_target(self, target: str) -> Self:
        """The same audit, judged on another of the targets."""
        return replace(self, target=one_of("target", respelt(str(target), self.truth), self.truth))

    def fitted(self, method: str, kind: str) -> pd.DataFrame:
        """One method's rows of `replications`, for one kind of sample and for `target`."""
        return self.replications.iloc[self._places.get((method, kind, self.target), [])]

    def warning_shares(self, method: str) -> dict[str, float]:
        """The share of the rebuilt samples in which a method gave each warning."""
        counts = Counter(code for codes in self.fitted(method, REBUILT).warnings for code in codes.split())
        return {code: count / self.plan.reps for code, count in counts.most_common()}

    def misses_curves(self, method: str) -> bool:
        """Whether it has no learner, and the real data have curves. Rebuilt samples may hold only part of them."""
        has_warned = self.fitted(method, REAL).warnings.str.contains(NONLINEAR).any()
        return not self.plan.specs[method].learner and bool(has_warned or self.design["has_curves"])

    def _row(self, method: str) -> dict[str, Any]:
        if method in self.refusals:
            return {"verdict": REFUSED, "note": self.refusals[method]}
        truth = self.truth[self.target]
        rebuilt = self.fitted(method, REBUILT)
        # No interval, or one of length 0, covers nothing.
        covered = (rebuilt.lower < truth) & (truth < rebuilt.upper)
        has_interval = rebuilt.upper.notna()
        warned = rebuilt.warnings != ""
        hits = int(covered.sum())
        row = {
            "coverage": covered.mean(),
            "coverage_error": _monte_carlo_error(hits, len(covered)),
            "length": _median(rebuilt.upper - rebuilt.lower),
            "bias": _median(rebuilt.estimate) - truth,
            "warned": warned.mean(),
            "missed_unwarned": (has_interval & ~covered & ~warned).mean(),
            "no_interval": 1 - has_interval.mean(),
            **self.fitted(method, REAL)[["estimate", "lower", "upper"]].iloc[0],
            "verdict": self._judgement(hits, len(covered)),
            "note": next((error for error in rebuilt.error if error), ""),
        }
        if row["verdict"] == HOLDS and self.misses_curves(method):
            row["verdict"] = BORDERLINE
        if len(placebo := self.fitted(method, PLACEBO)):
            strong = placebo.upper.notna() & ~placebo.warnings.str.contains(_WEAK)
            significant = (placebo.lower > 0) | (placebo.upper < 0)
            row["placebo_strong"] = strong.mean()
            row["placebo_significant"] = significant.mean()
            row["placebo_both"] = (strong & significant).mean()
        return row

    def _judgement(self, hits: int, count: int) -> str:
        if bdtr(hits, count, self.bar) < CHANCE:
            return FAILS
        is_near_level = bdtr(hits, count, max(self.plan.level - _SLACK, self.bar)) >= CHANCE
        return HOLDS if is_near_level and hits / count >= self.bar else BORDERLINE


def _monte_carlo_error(hits: int, count: int) -> float:
    """The binomial standard error. A share of 0 or 1 is not certain, so it counts as half a sample away from there."""
    share = min(max(hits, 0.5), count - 0.5) / count
    return math.sqrt(share * (1 - share) / count)


def _median(values: pd.Series) -> float:
    return float(values.median()) if values.notna().any() else np.nan
