"""Which rows are one unit at different times, for the lags, leads and differences of a formula."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from hdiv.arrays import Bools, Ints
from hdiv.errors import InputError, listing
from hdiv.formula.shifts import Timeline
from hdiv.read.labels import crossed
from hdiv.read.names import Names
from hdiv.read.used import Form, Use, UsedColumns
from hdiv.sample.rows import RowColumns
from hdiv.sample.steps import steps_of
from hdiv.settings import Settings

_CURE = "Name the unit and the time, as in panel=['firm', 'year']"


class PanelColumns(NamedTuple):
    time: str
    units: Mapping[str, Sequence[str]]
    """The unit's columns by its name. Without `panel`, each column of clusters or effects may be the unit."""
    is_named: bool

    @classmethod
    def of(cls, names: Names, settings: Settings, rows: RowColumns) -> "PanelColumns":
        if settings.panel:
            *unit, time = settings.panel
            return cls(names.one(time, "panel"), names.crossings(unit, "panel"), is_named=True)
        if rows.positions.time is None:
            raise InputError(f"lag, lead and diff need to know the order of the rows. {_CURE}, or the time alone.")
        candidates = {name: parts for name, parts in (*rows.labels.items(), *rows.absorb.items()) if len(parts) == 1}
        return cls(rows.positions.time, candidates, is_named=False)

    @property
    def uses(self) -> list[Use]:
        return [(self.time, Form.TIMES), *((part, Form.LABELS) for parts in self.units.values() for part in parts)]

    def timeline(self, columns: UsedColumns) -> Timeline:
        steps = self._steps(columns)
        units = {name: crossed([columns.get(c, Form.LABELS) for c in parts]) for name, parts in self.units.items()}
        one_series = np.zeros(len(steps), np.int64)
        if not units or not (self.is_named or _repeats(one_series, steps).any()):
            units = {"": one_series}
        suiting = {name: codes for name, codes in units.items() if not _repeats(codes, steps).any()}
        if len({pd.factorize(codes)[0].tobytes() for codes in suiting.values()}) > 1:
            raise InputError(f"Any of {listing(suiting)} could be the unit for lag, lead and diff. {_CURE}.")
        if not suiting:
            name, codes = next(iter(units.items())) if self.is_named else ("", one_series)
            shared = f"{name!r} and {self.time!r}" if name else repr(self.time)
            cure = "Remove the repeats, or cross more columns, as in 'firm^plant'" if name else _CURE
            raise InputError(
                f"Data row {_repeats(codes, steps).argmax() + 1} has the same {shared} as an earlier one, so a lag "
                f"could come from either. {cure}."
            )
        codes = next(iter(suiting.values()))
        return Timeline(codes, np.where(codes < 0, -1, steps))

    def _steps(self, columns: UsedColumns) -> Ints:
        times = columns.times[self.time]
        steps = np.full(len(times.is_missing), -1)
        if times.is_missing.all():
            return steps
        counts = steps_of(times.on(~times.is_missing)).counts
        if not np.allclose(counts, counts.round(), rtol=0, atol=1e-6):
            raise InputError(
                f"The times {self.time!r} are not evenly spaced, so a lag has no clear length. Number the periods in "
                "a column of their own, and name that as the time."
            )
        steps[~times.is_missing] = counts.round()
        return steps


def _repeats(units: Ints, steps: Ints) -> Bools:
    return pd.DataFrame({"unit": units, "step": steps}).duplicated().to_numpy() & (units >= 0) & (steps >= 0)
