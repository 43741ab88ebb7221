"""A fit's model and covariates, read again from its data, for questions that fit it with another outcome."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hdiv import validation
from hdiv.arrays import Floats
from hdiv.checks.question import require_data, require_instruments
from hdiv.errors import InputError
from hdiv.formula.terms import Term, all_reusable, terms_on
from hdiv.inference.estimates import Estimates
from hdiv.inference.live import Live
from hdiv.pipeline.stage import digest
from hdiv.read.names import Names
from hdiv.read.source import Source, open_source, open_table
from hdiv.read.used import can_hold
from hdiv.sample.build import build_sample, sample_from_terms, with_outcome
from hdiv.sample.model import check_columns, read_model
from hdiv.sample.needs import Request
from hdiv.sample.rows import UsedRows
from hdiv.sample.sample import Sample

MOST_UNNAMED = 100
"""Each covariate is a fit of its own, so more controls than this are not taken unless they are named."""
_MAY_BE_A_COPY = 0.99
"""An outcome with this correlation with a column is screened as in a new fit."""

Terms = Mapping[str, Sequence[Term]]


class Covariate(NamedTuple):
    term: Term
    terms: Terms
    """The fit's own model, on the `rows` that have the covariate too."""
    rows: UsedRows
    columns: Sequence[str]
    """All that the data have."""


class Reread(NamedTuple):
    """A fit's own model, on the rows that it used. Each term can be read many times."""

    result: Estimates
    terms: Terms
    rows: UsedRows

    def values(self, name: str) -> Floats:
        """Of the outcome, an endogenous regressor or an instrument, as they were given."""
        roles = ("outcome", "endogenous", "instruments")
        return next(term for role in roles for term in self.terms[role] if term.name == name).values()

    def with_outcome(self, name: str, values: Floats) -> Estimates:
        """By the same method, without its checks. All work on the other columns is shared."""
        live, refit = self.result.live, self.result.refit
        assert live is not None and refit is not None
        return refit(with_outcome(live.sample, Term(name, name, values.view), self.rows, live.spec), live.spec, False)


def reread(result: Estimates, what: str) -> Reread:
    """`what` is the question's name."""
    live = require_data(result, what)
    terms, rows = read_model(unchanged_data(result, what), live.spec)
    terms = all_reusable(terms)
    if len(rows.numbers) == live.sample.nobs:
        return Reread(result, terms, rows)
    used = np.isin(rows.numbers, live.sample.rows)
    return Reread(result, {role: terms_on(members, used) for role, members in terms.items()}, rows.on(used))


def unchanged_data(result: Estimates, what: str) -> Source:
    live = require_data(result, what)
    if live.data is None or (isinstance(live.data, pd.DataFrame) and live.data.columns.empty):
        raise InputError(f"{what} needs a result of hdiv.fit, whose data it reads again.")
    data = open_source(live.data)
    if not _is_same(build_sample(data, live.spec), live.sample):
        raise InputError(f"The data have changed since this fit. Fit the model again, and then call {what}.")
    return data


def covariates_of(
    result: Estimates, covariates: str | Sequence[str] | None, what: str, together: bool = False
) -> Iterator[Covariate]:
    """Those that are named, or else the controls. A category gives its dummies.

    Each is on the rows that have it, or if `together`, on those that have them all.
    """
    patterns = _patterns(result, covariates, what)
    return _read(unchanged_data(result, what), require_data(result, what).spec, patterns, together)


def _patterns(result: Estimates, covariates: str | Sequence[str] | None, what: str) -> Sequence[str]:
    require_instruments(result, what)
    if covariates is None and len(result.controls) > MOST_UNNAMED:
        raise InputError(
            f"This model has {len(result.controls):,} controls, and {what} takes at most {MOST_UNNAMED} unasked. Name "
            "the covariates, or pass '*' for every column."
        )
    patterns = result.controls if covariates is None else validation.checked("covariates", validation.Names, covariates)
    if not patterns:
        raise InputError(f"There is no control to test. Name the covariates, as in {what}(['age', 'female']).")
    return patterns


def refitted(
    result: Estimates,
    outcome: Term,
    terms: Terms,
    rows: UsedRows,
    check: Callable[[Sample], None] | None = None,
    targets: tuple[str, ...] | None = None,
) -> Estimates:
    """By the same method, without its checks. `check` may refuse the sample, which it gets standardised."""
    live = require_data(result, "This question")
    assert result.refit is not None
    terms = {**terms, "outcome": [outcome]}
    kept = {name for name, keep in zip(live.sample.controls, live.sample.keep, strict=True) if keep}
    spec = replace(live.spec, targets=targets, keep=tuple(t.name for t in terms["controls"] if t.name in kept))
    sample = _sharing_columns(live, terms, rows, spec) or sample_from_terms(terms, rows, spec)
    if check:
        check(sample if spec.standardize else sample_from_terms(terms, rows, replace(spec, standardize=True)))
    return result.refit(sample, spec, False)


def _sharing_columns(live: Live, terms: Terms, rows: UsedRows, spec: Request) -> Sample | None:
    """The fit's own sample with the new outcome, if nothing else differs. All work on the columns is then shared."""
    own = live.sample
    has_all = {term.name for term in terms["controls"]} >= set(own.controls) and np.array_equal(rows.numbers, own.rows)
    if not has_all or spec.targets != live.spec.targets or own.raw or not spec.standardize:
        return None
    sample = with_outcome(own, terms["outcome"][0], rows, spec)
    if np.abs(sample.columns.cross(sample.y)).max() > _MAY_BE_A_COPY * sample.nobs:
        return None
    return replace(sample, content=replace(sample.content, y=sample.y))


def _is_same(sample: Sample, fitted: Sample) -> bool:
    """The same rows, names and dependence, and each column with the same product with the outcome."""
    if (sample.regressors, sample.instruments) != (fitted.regressors, fitted.instruments):
        return False
    pairs = [(getattr(sample, name), getattr(fitted, name)) for name in ("rows", "y", "x_scale")]
    is_alike = all(new.shape == old.shape and np.allclose(new, old, rtol=1e-9, atol=0) for new, old in pairs)
    is_alike &= digest(sample.dependence) == digest(fitted.dependence)
    return is_alike and np.allclose(sample.columns.cross(sample.y), fitted.columns.cross(fitted.y), atol=1e-6)


def _read(data: Any, spec: Request, patterns: Sequence[str], together: bool) -> Iterator[Covariate]:
    columns = open_table(data, spec.read).names
    own_terms, own_rows = read_model(data, spec)
    nobs = len(own_rows.numbers)
    if can_hold(nobs, sum(map(len, own_terms.values()))):
        own_terms = all_reusable(own_terms)
    controls = _by_name(own_terms["controls"])
    known = Names(list(dict.fromkeys([*controls, *columns])), "covariate")
    taken = set(check_columns(data, spec)) - set(controls)
    names = known.select(patterns, "covariates", taken)

    def read(group: Sequence[str]) -> list[Covariate]:
        added = [name for name in group if name not in controls]
        terms, rows = read_model(data, _with_controls(spec, added)) if added else (own_terms, own_rows)
        by_name = _by_name(terms["controls"])
        if len(rows.numbers) == nobs:
            terms, by_name = own_terms, by_name | controls
        else:
            sources = {by_name[name][0].source for name in added}
            terms = {**terms, "controls": [term for term in terms["controls"] if term.source not in sources]}
        # A level without rows in this sample says nothing.
        return [
            Covariate(term, terms, rows, columns)
            for name in group
            for term in by_name[name]
            if term.name == name or term.dummy is None or np.ptp(term.values()) > 0
        ]

    seen = set()
    for covariate in read(names) if together else _each_on_its_rows(read, names, nobs):
        if covariate.term.name not in seen:
            seen.add(covariate.term.name)
            yield covariate


def _each_on_its_rows(
    read: Callable[[Sequence[str]], list[Covariate]], names: Sequence[str], nobs: int
) -> Iterable[Covariate]:
    """One reading serves for all, unless some lack rows that the model has."""
    with suppress(InputError):
        if (found := read(names)) and len(found[0].rows.numbers) == nobs:
            return found
    return chain.from_iterable(read([name]) for name in names)


def _by_name(controls: Sequence[Term]) -> dict[str, list[Term]]:
    """A category goes by its column's name too, and stands for all its dummies."""
    found = defaultdict(list)
    for term in controls:
        for name in dict.fromkeys([term.name, term.source, column_of(term.source)]):
            found[name].append(term)
    return found


def column_of(source: str) -> str:
    """x for C(x), and else the source itself."""
    match = re.fullmatch(r"C\(`?([^`,()]+)`?(,[^:]*)?\)", source)
    return match[1] if match else source


def _with_controls(spec: Request, columns: Sequence[str]) -> Request:
    if spec.formula is None:
        return replace(spec, controls=(*spec.controls, *columns))
    return replace(spec, formula=" + ".join([spec.formula, *(f"`{column}`" for column in columns)]))
