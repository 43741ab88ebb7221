"""From data and a specification to a `Sample`."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from hdiv.arrays import Floats
from hdiv.errors import InputError, listing
from hdiv.pipeline.threads import single_threaded_blas
from hdiv.prepare.effects import degrees_of_freedom
from hdiv.prepare.memory import affordable_threads
from hdiv.prepare.model import read_model
from hdiv.prepare.names import Names
from hdiv.prepare.request import Request, Shape
from hdiv.prepare.rows import UsedRows, check_enough
from hdiv.prepare.sample import Sample
from hdiv.prepare.scaling import standardise
from hdiv.prepare.screening import Screening
from hdiv.prepare.terms import ROLES, Term

Terms = Mapping[str, Sequence[Term]]


def build_sample(data: Any, spec: Request) -> Sample:
    return sample_from_terms(*read_model(data, spec), spec)


def sample_from_arrays(y: Floats, D: Floats, W: Floats, E: Floats, spec: Request, names: Sequence[str]) -> Sample:
    """`names` are those of the columns of D, W and E."""
    labels: Iterator[str] = iter([spec.outcome or "y", *names])
    terms = {
        role: [Term(name, name, column.view) for column, name in zip(block.T, labels, strict=False)]
        for role, block in zip(ROLES, (y[:, None], D, W, E), strict=True)
    }
    rows = UsedRows(np.arange(len(y)))
    check_enough(rows, spec.needs.least_rows, spec.needs.label)
    return sample_from_terms(terms, rows, spec)


def sample_from_terms(terms: Terms, rows: UsedRows, spec: Request) -> Sample:
    regressors = [*terms["endogenous"], *terms["controls"]]
    if not regressors:
        raise InputError("The model has no regressor. Name some in endogenous or controls.")
    idle = {}
    if not spec.needs.uses_instruments or not terms["endogenous"]:
        idle = {term.name: "nothing is endogenous" for term in terms["instruments"] if spec.needs.uses_instruments}
        terms = {**terms, "instruments": []}
    named = _select(regressors, spec.targets, "targets", "regressor") if isinstance(spec.targets, tuple) else []
    default = regressors if spec.targets == "all" else terms["endogenous"] or regressors
    keep = _select(terms["controls"], spec.keep, "keep", "control")
    n = len(rows.numbers)
    affordable_threads(
        Shape(n, len(terms["endogenous"]), len(terms["controls"]), len(terms["instruments"]), len(named or default)),
        spec,
    )

    ordered = [term for role in ROLES for term in terms[role]]
    names, roles = [term.name for term in ordered], [role for role in ROLES for _ in terms[role]]
    matrix = np.empty((n, len(ordered)), order="F")
    for column, term in zip(matrix.T, ordered, strict=True):
        column[:] = term.values()
    effects, clusters = list(rows.effects.values()), list(rows.clusters.values())
    with single_threaded_blas():
        scaling = standardise(matrix, names, rows)
        screening = Screening(matrix, names, roles, scaling, spec.needs)
        screening.run({*named, *keep}, degrees_of_freedom(effects))

    live = screening.live(*ROLES)
    for place, j in enumerate(live):
        if place != j or not spec.standardize:
            matrix[:, place] = matrix[:, j] * (1 if spec.standardize else scaling.scales[j])
    dropped = {names[j]: reason for j, reason in sorted(screening.dropped.items())}
    unidentified = {name: f"it was dropped ({dropped[name]})" for name in named if name in dropped}
    unidentified |= {names[j]: reason for j, reason in screening.unidentified.items()}
    targets = named or [term.name for term in default if term.name not in dropped or term.name in unidentified]
    _check_some_target(targets, unidentified, dropped)
    endogenous, controls, instruments = (tuple(names[j] for j in screening.live(role)) for role in ROLES[1:])
    x, scales = (screening.live("endogenous", "controls"), scaling.scales if spec.standardize else np.ones(len(names)))
    return Sample(
        y=matrix[:, 0],
        columns=matrix[:, 1 : len(live) if endogenous else 1 + len(controls)],
        outcome=names[0],
        endogenous=endogenous,
        controls=controls,
        instruments=instruments if endogenous else (),
        targets=tuple(targets),
        keep=np.array([name in keep for name in controls], bool),
        y_mean=float(scaling.means[0]),
        y_scale=float(scales[0]),
        x_mean=scaling.means[x],
        x_scale=scales[x],
        clusters=np.array(clusters, np.int64).reshape(-1, n),
        effects=np.array(effects, np.int64).reshape(-1, n),
        absorbed_dof=degrees_of_freedom(effects, clusters),
        n_clusters={name: int(codes.max()) + 1 for name, codes in rows.clusters.items()},
        n_levels={name: int(codes.max()) + 1 for name, codes in rows.effects.items()},
        constant=scaling.constant,
        n_missing=rows.n_missing,
        missing=rows.missing,
        dropped=dropped | idle,
        unidentified=unidentified,
        notices=rows.notices,
    )


def _select(terms: Sequence[Term], patterns: Sequence[str], role: str, kind: str) -> list[str]:
    """Terms by their own names, or by the column that they come from."""
    members = defaultdict(list)
    for term in terms if patterns else ():
        members[term.source].append(term.name)
        members[term.name].append(term.name)
    found = Names(list(members), kind).select(patterns, role)
    return list(dict.fromkeys(name for key in found for name in members[key]))


def _check_some_target(targets: Sequence[str], unidentified: Mapping[str, str], dropped: Mapping[str, str]) -> None:
    if not targets:
        raise InputError(f"No regressor is left: {listing(dropped)} do not vary. Add one that does.")
    if all(name in unidentified for name in targets):
        reasons = " ".join(f"{name!r} is not identified: {unidentified[name]}." for name in targets[:5])
        raise InputError(f"{reasons} Remove what repeats it, or choose another target.")
