"""From data and a specification to a `Sample`."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hdiv.arrays import Bools, Floats, Ints
from hdiv.dependence.clusters import Clusters
from hdiv.dependence.kinds import kind_for
from hdiv.errors import InputError, Notice, listing
from hdiv.formula.terms import ROLES, Dummy, Term, all_reusable, reusable, terms_on
from hdiv.linalg.jackknife import EXACT_BELOW
from hdiv.linalg.linkage import degrees_of_freedom
from hdiv.linalg.projection import Projection
from hdiv.pipeline.threads import single_threaded_blas
from hdiv.read.names import Names
from hdiv.sample.categories import Categories, Content
from hdiv.sample.matrix import Matrix, coded_sets, form_matrix, standardise
from hdiv.sample.model import read_model
from hdiv.sample.needs import Needs, Request, Shape, affordable_threads, can_keep, on_disk
from hdiv.sample.raw import raw_columns
from hdiv.sample.rows import UsedRows, check_enough
from hdiv.sample.sample import Sample, check_some_target, exogenous_columns
from hdiv.sample.screening import LateTargets, Screening

Terms = Mapping[str, Sequence[Term]]


def build_sample(data: Any, spec: Request) -> Sample:
    return sample_from_terms(*read_model(data, spec, with_clues=True), spec)


def sample_from_arrays(
    y: Floats,
    D: Floats,
    W: Floats,
    E: Floats,
    spec: Request,
    names: Sequence[str],
    effects: Ints | None = None,
    clusters: Ints | None = None,
) -> Sample:
    """`names` are those of the columns of D, W and E. `effects` and `clusters` hold a label for each row."""
    labels: Iterator[str] = iter([spec.outcome or "y", *names])
    terms = {
        role: [Term(name, name, column.view) for column, name in zip(block.T, labels, strict=False)]
        for role, block in zip(ROLES, (y[:, None], D, W, E), strict=True)
    }

    def coded(name: str, labels: Ints | None) -> dict[str, Ints]:
        return {} if labels is None else {name: pd.factorize(labels)[0]}

    dependence = (kind_for(spec) if clusters is None else Clusters)(len(y), coded("cluster", clusters))
    rows = UsedRows(np.arange(len(y)), dependence, effects=coded("effect", effects))
    check_enough(rows, spec.needs)
    return sample_from_terms(terms, rows, spec)


def sample_from_terms(terms: Terms, rows: UsedRows, spec: Request) -> Sample:
    with single_threaded_blas():
        sample = _sample(terms, rows, spec)
        if not spec.needs.drops_exact_rows or not sample.endogenous:
            return sample
        # Dropping a row of leverage 1 changes no other row's leverage, so once is enough.
        usable = 1 - Projection(exogenous_columns(sample.columns, len(sample.endogenous))).leverage > EXACT_BELOW
        if usable.all():
            return sample
        del sample
        return _sample(*_without_exact_rows(terms, rows, usable, spec.needs), spec)


def with_outcome(sample: Sample, outcome: Term, rows: UsedRows, spec: Request) -> Sample:
    """The same rows and columns with another outcome, so that all work on those columns is shared."""
    values = outcome.values()
    y = np.array(values[:, None], float, order="F")
    with single_threaded_blas():
        scaling = standardise(y, [outcome.name], rows, sample.columns.effects)
    if scaling.flat:
        raise InputError(f"The outcome {outcome.name!r} is {scaling.flat[0]}. It needs to vary.")
    scale = float(scaling.scales[0]) if spec.standardize else 1.0
    uncentred = sample.uncentred.copy()
    uncentred[:, :1] = (values * sample.constant / scale)[:, None]
    raw = sample.raw
    if raw and raw.variables:
        raw = replace(raw, variables=raw.variables | {outcome.name: outcome})
    return replace(
        sample,
        y=y[:, 0] * (scaling.scales[0] / scale),
        outcome=outcome.name,
        y_mean=float(scaling.means[0]),
        y_scale=scale,
        y_spread=float(scaling.spreads[0]),
        uncentred=uncentred,
        raw=raw,
    )


def _sample(terms: Terms, rows: UsedRows, spec: Request) -> Sample:
    regressors = [*terms["endogenous"], *terms["controls"]]
    if not regressors:
        raise InputError("The model has no regressor. Name some in endogenous or controls.")
    idle = {}
    if spec.needs.uses_instruments and not terms["endogenous"]:
        idle = {term.name: "nothing is endogenous" for term in terms["instruments"]}
    if idle or not spec.needs.uses_instruments:
        terms = {**terms, "instruments": []}
    named = _select(regressors, spec.targets, "targets", "regressor") if isinstance(spec.targets, tuple) else []
    by_default = regressors if spec.targets == "all" else terms["endogenous"] or regressors
    asked = named or [term.name for term in by_default]
    keep = set(_select(terms["controls"], spec.keep, "keep", "control"))
    n = len(rows.numbers)
    effects = list(rows.effects.values())
    blocks = rows.dependence.blocks
    clusters = list(rows.dependence.labels.values())
    absorbed_rank = degrees_of_freedom(effects)

    lone = np.empty((n, 0))
    if rows.dependence.sectors and len(terms["instruments"]) == 1:
        terms = {**terms, "instruments": [reusable(*terms["instruments"])]}
        lone = terms["instruments"][0].values()[:, None] * rows.dependence.constant[:, None]

    if spec.needs.raw:
        terms = all_reusable(terms)
    matrix = _matrix(terms, rows, spec, set(asked), n - absorbed_rank)
    screening = Screening(matrix, spec.needs)
    screening.run(set(named), set(asked), keep, absorbed_rank)
    names, scaling = matrix.names, matrix.scaling
    dropped = {names[j]: reason for j, reason in sorted(screening.dropped.items())}
    unidentified = {name: f"it was dropped ({dropped[name]})" for name in named if name in dropped}
    unidentified |= {
        names[j]: reason
        for j, reason in screening.unidentified.items()
        if j not in screening.dropped or matrix.roles[j] == "endogenous"
    }
    targets = named or [name for name in asked if name not in dropped or name in unidentified]
    if not targets:
        raise InputError(f"No regressor is left: {listing(dropped)} do not vary. Add one that does.")
    check_some_target(targets, unidentified)

    endogenous = screening.live("endogenous")
    controls = screening.live("controls")
    instruments = screening.live("instruments") if endogenous else []
    live = [0, *endogenous, *controls, *instruments]
    columns = matrix.compact(live, spec.standardize)
    scales = scaling.scales if spec.standardize else np.ones(len(names))
    variables = [0, *endogenous] if matrix.raw.size else []
    live_columns = columns.select(slice(1, None))
    live_roles = [matrix.roles[j] for j in live[1:]]
    codings = list(dict.fromkeys((dummy.coding, matrix.roles[j]) for j, dummy in matrix.dummies.items() if dummy))
    categories = Categories(live_columns.detached(), live_roles, codings, scaling.constant, spec.standardize)
    is_kept = np.array([names[j] in keep for j in controls], bool)
    return Sample(
        y=columns.dense[:, 0],
        columns=live_columns,
        uncentred=matrix.raw[:, variables] * scaling.constant[:, None] / scales[variables],
        lone_instrument=lone,
        unabsorbed={place: matrix.unabsorbed[j] for place, j in enumerate(controls) if j in matrix.unabsorbed},
        raw=spec.needs.raw and raw_columns(terms, _control_dummies(matrix), rows, spec.needs.raw),
        in_category=np.array([j in matrix.dummies for j in instruments], bool),
        content=Content(columns.dense[:, 0], categories, len(endogenous) + np.flatnonzero(is_kept), blocks),
        late_targets=LateTargets.of(screening, live, columns, spec.standardize),
        outcome=names[0],
        endogenous=tuple(names[j] for j in endogenous),
        controls=tuple(names[j] for j in controls),
        instruments=tuple(names[j] for j in instruments),
        targets=tuple(targets),
        keep=is_kept,
        y_mean=float(scaling.means[0]),
        y_scale=float(scales[0]),
        y_spread=float(scaling.spreads[0]),
        x_mean=scaling.means[endogenous + controls],
        x_scale=scales[endogenous + controls],
        z_scale=scales[instruments],
        dependence=rows.dependence,
        clues=rows.clues,
        effects=rows.effects,
        absorbed_dof=degrees_of_freedom(effects, clusters, absorbed_rank),
        rows_left=n - absorbed_rank,
        constant=scaling.constant,
        rows=rows.numbers,
        n_missing=rows.n_missing,
        missing=rows.missing,
        dropped=dropped | idle | rows.lost_terms,
        unidentified=unidentified,
        notices=rows.notices,
    )


def _matrix(terms: Terms, rows: UsedRows, spec: Request, targets: set[str], rows_left: int) -> Matrix:
    """Decide what stays codes and where the rest goes, refuse what cannot fit, and form the columns."""
    n = len(rows.numbers)
    ordered = [term for role in ROLES for term in terms[role]]
    roles = [role for role in ROLES for _ in terms[role]]
    # Selection among controls works on dense columns, which then take no more room than their Gram matrix.
    selects = not spec.needs.full_rank and not can_keep(len(terms["controls"]), rows_left)
    sets = [] if selects else coded_sets(ordered, roles, targets, n)
    m, p, instruments = (len(terms[role]) for role in ROLES[1:])
    shape = Shape(n, m, p, instruments, len(targets), sum(map(len, sets)), rows.dependence.sectors)
    affordable_threads(shape, spec)
    return form_matrix(ordered, roles, sets, rows, on_disk(shape, spec), with_raw=spec.needs.drops_exact_rows)


def _control_dummies(matrix: Matrix) -> list[Dummy | None]:
    return [matrix.dummies.get(j) for j, role in enumerate(matrix.roles) if role == "controls"]


def _select(terms: Sequence[Term], patterns: Sequence[str], role: str, kind: str) -> list[str]:
    """Terms by their own names, or by the column that they come from."""
    if not patterns:
        return []
    members = defaultdict(list)
    for term in terms:
        members[term.source].append(term.name)
        members[term.name].append(term.name)
    found = Names(list(members), kind).select(patterns, role)
    return list(dict.fromkeys(name for key in found for name in members[key]))


def _without_exact_rows(terms: Terms, rows: UsedRows, usable: Bools, needs: Needs) -> tuple[Terms, UsedRows]:
    notice = Notice(
        "singletons",
        f"{(~usable).sum():,} rows that the controls and instruments fit exactly, such as a judge's only case, "
        "were dropped.",
    )
    fewer = replace(rows.on(usable), notices=(*rows.notices, notice))
    check_enough(fewer, needs)
    return {role: terms_on(found, usable) for role, found in terms.items()}, fewer
