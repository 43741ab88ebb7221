"""`method="late"`: the doubly robust estimate of the effect on compliers, for a binary instrument and treatment.

With g_z = E[y | z, x] and m = P(z = 1 | x), each predicted from other folds, row i's signal of the instrument's effect
on the outcome is A = g₁ − g₀ + z(y − g₁)/m − (1 − z)(y − g₀)/(1 − m). B is the same for the treatment. The estimate is
ΣA/ΣB, with the error ‖A − βB‖/|ΣB| (Chernozhukov et al. 2018).
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np
from annotated_types import Gt, Lt

from hdiv.arrays import Floats, Ints, positive
from hdiv.dependence.base import Dependence
from hdiv.errors import InputError, Notice, listing
from hdiv.learners import arms
from hdiv.learners.cross_fitting import FOLDS, Learned, Learning, learned_stage
from hdiv.learners.signals import Signals
from hdiv.linalg.jackknife import intersection
from hdiv.linalg.projection import NEGLIGIBLE
from hdiv.methods.method import Fitted, Folds, Method
from hdiv.methods.solution import Solution, solution_stage, variance_stage
from hdiv.pipeline.stage import Stage
from hdiv.sample.needs import RawKind
from hdiv.sample.sample import Sample

_CLIP = 0.01
_LEAST_IN_A_LEVEL = 30
"""Rows, or clusters. With fewer, the levels' effects are shrunk so much that the estimate is biased."""
_HEAVY_FROM = 5
"""A row's weight, over the mean of those with its value of the instrument."""
_ROWS_NAMED = 8
_CURE = "The default method takes any, also with a learner."


@dataclass(frozen=True, kw_only=True)
class LateTuning:
    folds: Folds = FOLDS
    clip: Annotated[float, Gt(0), Lt(0.5)] | None = None
    """Propensities are kept this far from 0 and 1. By default 0.01, or a tenth of the rarer value's share if less."""


def signals(
    raw_y: Floats,
    raw_d: Floats,
    raw_z: Floats,
    clip: float,
    scales: Floats,
    constant: Floats,
    blocks: Ints,
    learn_outcome: Learned,
    learn_treatment: Learned,
    learn_propensity: Learned,
) -> Signals:
    """In the units of the sample's scaled columns, whose `scales` are those of y, d and z."""
    m = learn_propensity.values[:, 0].clip(clip, 1 - clip)
    inverse = raw_z / m - (1 - raw_z) / (1 - m)

    def over_inverse(variable: Floats, means: Floats) -> Floats:
        without, given = means.T
        return (given - without) / inverse + variable - np.where(raw_z == 1, given, without)

    Y = np.column_stack([over_inverse(raw_y, learn_outcome.values), over_inverse(raw_d, learn_treatment.values)])
    return Signals(
        constant * inverse * scales[2] / len(m), constant[:, None] * Y / scales[:2], constant, len(blocks) > 0
    )


def late(signals: Signals, raw_z: Floats, clip: float, learn_propensity: Learned) -> Solution:
    """β̂ = ΣA/ΣB."""
    on_outcome, on_treatment = signals.effects
    is_identified = abs(on_treatment) > NEGLIGIBLE
    factor = 1 / on_treatment if is_identified else 0.0
    influence = signals.influence(signals.Y @ [1, -on_outcome * factor], factor)

    def strength(dependence: Dependence) -> Floats:
        return on_treatment**2 / positive(dependence.variance(signals.influence(signals.centred[:, 1])).cov[0])

    m = learn_propensity.values[:, 0]
    squares = influence.scores()[:, 0] ** 2
    share = np.average(raw_z, weights=signals.constant**2)
    heavy = np.flatnonzero(np.where(raw_z == 1, m / share, (1 - m) / (1 - share)) < 1 / _HEAVY_FROM)
    facts = {
        "clipped": np.flatnonzero(np.minimum(m, 1 - m) < clip),
        "dominant": heavy[np.argsort(-squares[heavy])] if 2 * squares[heavy].sum() > squares.sum() else heavy[:0],
    }
    estimated = replace(influence, estimate=np.array([on_outcome * factor]))
    return Solution(influence=estimated, identified=np.array([is_identified]), strength=strength, facts=facts)


def _variables(sample: Sample) -> dict[str, Any]:
    """The outcome, the treatment and the instrument as they were given, if the model suits."""
    assert sample.raw is not None
    for role, names in {"treatment": sample.endogenous, "instrument": sample.instruments}.items():
        if len(names) != 1:
            found = f"{len(names):,}: {listing(names)}" if names else "none"
            raise InputError(f"method='late' needs one binary {role}, and has {found}. {_CURE}")
        if not np.isin(sample.raw.variables[names[0]].values(), (0, 1)).all():
            raise InputError(
                f"method='late' needs a binary {role}, and {names[0]!r} has values other than 0 and 1. Recode it, or "
                "use the default method, which also takes a learner."
            )
    if sample.targets != sample.endogenous:
        raise InputError(f"method='late' estimates only the effect of {sample.endogenous[0]!r}. Ask for no other.")
    if sample.dependence.is_classical or sample.dependence.sectors:
        setting = "cov='classical'" if sample.dependence.is_classical else "shares"
        raise InputError(f"method='late' has no standard errors for {setting}. Leave that out.")
    _check_levels(sample)
    roles = (sample.outcome, *sample.endogenous, *sample.instruments)
    y, d, z = (sample.raw.variables[name].values() for name in roles)
    scales = np.r_[sample.y_scale, sample.x_scale[0], sample.z_scale]
    return {"raw_y": y, "raw_d": d, "raw_z": z, "scales": scales, "groups": None}


def _check_levels(sample: Sample) -> None:
    """Each level's effects must be learned from other folds. Least squares needs no such thing."""
    assert sample.raw is not None
    for name, codes in (sample.raw.large_categories | dict(sample.effects)).items():
        levels = len(np.unique(codes))
        cells = [intersection([codes.astype(np.int64), way]).max() + 1 for way in sample.dependence.blocks]
        if sample.nobs < _LEAST_IN_A_LEVEL * levels or min(cells, default=np.inf) < FOLDS * levels:
            raise InputError(
                f"method='late' must learn each level of {name!r} from other folds, which takes {_LEAST_IN_A_LEVEL} "
                f"rows and {FOLDS} clusters to a level, and its {levels:,} levels have fewer. Merge them, or use the "
                "default method with a learner."
            )


def _inputs(sample: Sample, tuning: LateTuning) -> dict[str, Any]:
    share = np.average(_variables(sample)["raw_z"], weights=sample.constant**2)
    return {"clip": tuning.clip or min(_CLIP, float(min(share, 1 - share)) / 10)}


def _labels(sample: Sample) -> dict[str, Sequence[str]]:
    (instrument,), (treatment,) = sample.instruments, sample.endogenous
    return {
        "learn_outcome": [f"{sample.outcome}, where {instrument} is {value}" for value in (0, 1)],
        "learn_treatment": [f"{treatment}, where {instrument} is {value}" for value in (0, 1)],
        "learn_propensity": [instrument],
    }


def _notes(fitted: Fitted) -> dict[str, str]:
    return {
        "Estimate": "The mean effect on the rows that the instrument moves into or out of treatment.",
        "Propensities": f"They are kept between {fitted.inputs['clip']:.2g} and {1 - fitted.inputs['clip']:.4g}.",
    }


def _warnings(fitted: Fitted) -> Iterator[Notice]:
    sample, clip = fitted.sample, fitted.inputs["clip"]
    problems = {
        "clipped": f"have a propensity within {clip:.2g} of 0 or 1, so their effects are extrapolated",
        "dominant": "have a value of it that is rare for their controls, and give over half of the variance",
    }
    found = []
    for fact, problem in problems.items():
        typical = sorted((split.facts[fact] for split in fitted.splits), key=len)[len(fitted.splits) // 2]
        if len(typical):
            numbers = ", ".join(map(str, sample.rows[typical[:_ROWS_NAMED]] + 1))
            rest = " and others" * (len(typical) > _ROWS_NAMED)
            found.append(f"{len(typical):,} of {sample.nobs:,} rows {problem} (data rows {numbers}{rest}).")
    if found:
        yield Notice(
            "poor_overlap",
            f"The controls all but decide {sample.instruments[0]!r} in some rows. {' '.join(found)} See "
            "propensity(), and use where= to leave out the values of the controls at which that happens.",
        )


def _learning(name: str, means: Callable[..., arms.Means], run: Callable[..., Learned]) -> tuple[Stage, Stage]:
    source = means.__name__
    return Stage(source, means, 1, stored=False), learned_stage(name, run, arms.means_by_fold, bind={"means": source})


LATE = Method(
    name="late",
    title="Local average treatment effect, doubly robust",
    stages=(solution_stage(late, 1), variance_stage("late")),
    learning=Learning(
        stages=(
            *_learning("learn_outcome", arms.outcome_means, arms.arm_means),
            *_learning("learn_treatment", arms.treatment_means, arms.arm_means),
            *_learning("learn_propensity", arms.instrument_means, arms.propensity),
            Stage("signals", signals, 1, stored=False),
        ),
        inputs=_variables,
        labels=_labels,
        for_checks=("signals",),
        note="It predicts the instrument, and at each of its values the outcome and the treatment.",
        raw=RawKind.EVERYTHING,
        default="stack",
    ),
    tuning=LateTuning,
    inputs=_inputs,
    selects=True,
    is_linear=False,
    measures_strength=True,
    strength_name="Doubly robust F",
    notes=_notes,
    warnings=_warnings,
    why_unidentified="the instrument does not move it",
)
