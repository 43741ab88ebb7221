"""A model with a curve, expanded into series terms of any size and fitted by the user's method."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hdiv.arrays import Floats
from hdiv.errors import InputError
from hdiv.fitting.analysis import Analysis
from hdiv.fitting.result import Result
from hdiv.fitting.spec import Spec
from hdiv.formula.terms import ROLES, Term, reusable
from hdiv.pipeline.job import Progress
from hdiv.pipeline.store import Store
from hdiv.read.used import check_finite
from hdiv.sample.build import sample_from_terms
from hdiv.sample.model import read_model
from hdiv.sample.rows import UsedRows
from hdiv.sample.sample import Sample
from hdiv.series.bases import CUBIC, QUARTIC, Basis

GRID_POINTS = 100
_SEGMENTS_PER_SEGMENT = 4
"""When the size is chosen from the data, the instruments' splines have so many segments for each of the curve's."""
_SPARE_TERMS = 2
"""When the size is given, a single instrument gets so many terms more than the curve."""
# With so many rows for each instrument, the first stage is fitted in the sample. A chosen size gets about four
# instruments for each term, and its band is built for that first stage.
_ROWS_PER_INSTRUMENT = 25
_ROWS_PER_INSTRUMENT_IF_CHOSEN = 8
_FEW_INSTRUMENTS = 4


class Expansion(NamedTuple):
    """The columns of one size."""

    basis: Basis
    instruments: list[Term]
    in_sample: bool
    """Out-of-fold fits of the high-order terms are mostly noise, so they are used only where they must be."""


@dataclass(frozen=True)
class SeriesModel:
    outcome: Term
    endogenous: Term
    controls: Sequence[Term]
    instruments: Sequence[Term]
    rows: UsedRows
    spec: Spec
    kind: str
    instrument_terms: int | None
    index: pd.Index | None
    """That of the data, which results by row take."""

    @classmethod
    def of(cls, data: Any, spec: Spec, kind: str, instrument_terms: int | None) -> "SeriesModel":
        terms, rows = read_model(data, spec)
        if len(terms["endogenous"]) != 1:
            raise InputError(f"fit_series needs one numeric endogenous variable, not {len(terms['endogenous'])}.")
        kept = {role: [reusable(term) for term in found] for role, found in terms.items()}
        for term in (*kept["endogenous"], *kept["instruments"]):
            if term.dummy is None:
                check_finite(term.values(), term.name, rows.numbers)
        outcome, endogenous = kept["outcome"][0], kept["endogenous"][0]
        if np.ptp(endogenous.values()) == 0:
            raise InputError(f"{endogenous.name!r} is constant, so it has no curve. It needs to vary.")
        instruments = kept["instruments"] if spec.needs.uses_instruments else []
        index = _index_of(data)
        return cls(outcome, endogenous, kept["controls"], instruments, rows, spec, kind, instrument_terms, index)

    @property
    def x(self) -> Floats:
        return self.endogenous.values()

    def grid(self, tail: float) -> Floats:
        """Evenly spaced points that leave out this share of the sample at each end."""
        return np.linspace(np.quantile(self.x, tail), np.quantile(self.x, 1 - tail), GRID_POINTS)

    @cached_property
    def _curved_instruments(self) -> int:
        """How many instruments take more than two values, and so have terms beyond the first."""
        return sum(term.dummy is None and len(np.unique(term.values())) > 2 for term in self.instruments)

    def curve_terms(self, basis: Basis) -> list[Term]:
        return _named(self.endogenous.name, basis.values(self.x))

    def given(self, terms: int) -> Expansion:
        """The instruments get the curve's own kind of basis."""
        basis = Basis(self.kind, self.x, terms, self.rows.weights)
        each = self.instrument_terms or basis.terms + _SPARE_TERMS * (len(self.instruments) == 1)
        instruments = self._expanded_instruments(self.kind, each, CUBIC)
        return Expansion(basis, instruments, len(instruments) * _ROWS_PER_INSTRUMENT <= len(self.x))

    def candidate(self, terms: int) -> Expansion:
        """The instruments get quartic splines, and share four times the segments of a cubic spline of this size."""
        if self.instrument_terms is not None:
            return self.given(terms)
        segments = _SEGMENTS_PER_SEGMENT * (terms - CUBIC + 1)
        each = max(segments // max(self._curved_instruments, 1), 1) + QUARTIC - 1
        basis = Basis(self.kind, self.x, terms, self.rows.weights)
        instruments = self._expanded_instruments("bspline", each, QUARTIC)
        # Many instruments that the user gave, such as judges, need cross-fitting as they do with a given size.
        is_few = len(self.instruments) <= _FEW_INSTRUMENTS
        rows_each = _ROWS_PER_INSTRUMENT_IF_CHOSEN if is_few else _ROWS_PER_INSTRUMENT
        return Expansion(basis, instruments, len(instruments) * rows_each <= len(self.x))

    def _expanded_instruments(self, kind: str, terms: int, degree: int) -> list[Term]:
        expanded = []
        for instrument in self.instruments:
            values = instrument.values()
            expanded += _named(instrument.name, Basis(kind, values, terms, degree=degree).values(values))
        return expanded

    def check_endogenous(self, expansion: Expansion) -> None:
        """Refuse a variable that the exogenous columns span. Its terms would hide that, since none is the variable."""
        if self.spec.needs.uses_instruments:
            self._sample([self.endogenous], expansion.instruments, self.spec)

    def _sample(self, endogenous: list[Term], instruments: list[Term], spec: Spec) -> Sample:
        terms = dict(zip(ROLES, ([self.outcome], endogenous, self.controls, instruments), strict=True))
        return sample_from_terms(terms, self.rows, spec)

    def fit(self, expansion: Expansion, store: Store | None, n_jobs: int | None, progress: Progress | None) -> Result:
        """The terms' coefficients, by the method that the user asked for."""
        basis = expansion.basis
        spec = self.spec
        available = len(expansion.instruments)
        if available < basis.terms and spec.needs.uses_instruments:
            raise InputError(
                f"The curve has {basis.terms} terms, and the instruments give only {available}. Use fewer terms, "
                "or an instrument that takes more values."
            )
        if expansion.in_sample and "cross_fit" in spec.estimator.tuning_keys and spec.tuning.cross_fit is None:
            spec = replace(spec, tuning=replace(spec.tuning, cross_fit=False))
        sample = self._sample(self.curve_terms(basis), expansion.instruments, spec)
        rows_alone = None if self.index is None else pd.DataFrame(index=self.index)
        result = Analysis(sample, spec, store, rows_alone).run(n_jobs, progress)
        if len(result.params) < basis.terms or result.params.isna().any():
            raise InputError(
                f"Not all {basis.terms} terms of {self.endogenous.name!r} are identified by {spec.needs.label}. Use "
                "fewer terms, or another method."
            )
        return result


def _index_of(data: Any) -> pd.Index | None:
    if isinstance(data, pd.DataFrame):
        return data.index
    return pd.RangeIndex(data.shape[0]) if hasattr(data, "shape") else None


def _named(name: str, matrix: Floats) -> list[Term]:
    return [Term(f"{name}[{j}]", name, column.view) for j, column in enumerate(matrix.T, 1)]
