"""How a question describes itself. It is asked of a result after the fit, which pays nothing for it."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar, get_type_hints

import pandas as pd

from hdiv.controls.regressors import keeps_endogenous
from hdiv.errors import InputError, listing
from hdiv.inference.estimates import Estimates
from hdiv.inference.live import Live, is_quick
from hdiv.inference.weak_iv import Pieces
from hdiv.pipeline.stage import Stage

LEVEL = "{level}"
"""In a title, this stands for the confidence level."""
_MOST_SAVED_UNASKED = 200
"""Instruments times variables."""
MOST_ROWS_SHOWN = 50
_Record = TypeVar("_Record")


class NoData(InputError):
    """A saved result cannot answer, though the fit could have."""


@dataclass(frozen=True)
class Listing:
    """To be shown: labels, each with a text, a number or a confidence set. Neighbours with one title are joined."""

    title: str
    items: Sequence[tuple[str, str | float | Pieces]]
    remarks: Mapping[str, str] = field(default_factory=dict)
    """By label, a sentence to follow the value."""


@dataclass(frozen=True)
class Grid:
    """To be shown: a table of numbers. Columns named as in `student.COLUMNS` get their usual headings and digits."""

    title: str
    table: pd.DataFrame
    note: str = ""
    headings: Mapping[str, str] = field(default_factory=dict)
    """By column, in place of the usual ones."""


@dataclass(frozen=True)
class Drawing:
    """To be shown in the report, and saved beside it: a kind of `Result.plot`, with its options."""

    kind: str
    heading: str
    description: str
    options: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Answer:
    """What the command line and studies give for a question."""

    document: dict[str, Any] = field(default_factory=dict)
    """The keys that it adds to the JSON."""
    shown: Sequence[Listing | Grid] = ()
    """In the text and the report."""
    plots: Sequence[Drawing] = ()


@dataclass(frozen=True)
class Evidence(Generic[_Record]):
    """Work on the data that a saved result keeps, so that it can still answer. It must hold no rows."""

    name: str
    find: Callable[[Estimates, Live], _Record]
    """Returns a dataclass of numbers and arrays in the user's units, or raises an `InputError`."""
    is_saved_unasked: Callable[[Estimates], bool]
    """Otherwise it is saved only if it was needed before."""

    @property
    def record(self) -> Any:
        return get_type_hints(self.find)["return"]

    def of(self, result: Estimates) -> _Record | None:
        """None if the result was saved without it."""
        if self.name in result.refusals:
            raise InputError(result.refusals[self.name])
        if self.name not in result.evidence and result.live is not None:
            result.evidence[self.name] = self.find(result, result.live)
        return result.evidence.get(self.name)


@dataclass(frozen=True, kw_only=True)
class Question:
    """With a line in `hdiv.checks.registry` and its flag in `Requests`, it is in the text, JSON and report."""

    answer: Callable[[Estimates, Any, float], Answer]
    """From the result, the flag's value and the confidence level."""
    suits: Callable[[Estimates], bool] = lambda result: True
    """Studies and tables pass over other results, so that they can ask and also hold an OLS column."""
    stages: tuple[Stage, ...] = ()
    """Those that `Live.record` can run for it. They may read the fit's inputs, the shared stages and `moments`."""
    saved: tuple[Evidence[Any], ...] = ()
    in_table: Callable[[Estimates, float], Listing] | None = None
    """Its rows in a table whose `rows` name it, at a confidence level."""
    check: Callable[[Any, Collection[str]], None] = lambda asked, regressors: None
    """Refuses a flag's value before anything is fitted."""


def is_iv(result: Estimates) -> bool:
    return result.is_iv


def is_small(result: Estimates, instruments: int) -> bool:
    """Whether the products of so many instruments with the outcome and the regressors are few, and quick to find."""
    are_few = instruments * (1 + len(result.endogenous)) <= _MOST_SAVED_UNASKED
    return result.is_iv and are_few and is_quick_to_find(result)


def is_quick_to_find(result: Estimates) -> bool:
    return result.live is not None and is_quick(result.live.sample)


def require_instruments(result: Estimates, what: str) -> None:
    if not result.is_iv:
        raise InputError(
            f"{what} needs an IV method and an endogenous regressor; this result has method={result.method!r} and "
            f"{len(result.endogenous)} endogenous regressors."
        )


def require_data(result: Estimates, what: str) -> Live:
    if result.live is None:
        raise NoData(f"{what} needs the data, and a saved result holds none. Fit the model again.")
    return result.live


def require_one_regressor(result: Estimates, what: str) -> str:
    require_instruments(result, what)
    if len(result.endogenous) > 1:
        raise InputError(f"{what} needs one endogenous regressor, and this fit has {listing(result.endogenous)}.")
    return result.endogenous[0]


def check_linear(live: Live, what: str) -> None:
    if not live.method.is_linear:
        raise InputError(
            f"{what} needs a linear model, which method={live.method.name!r} is not. Use the default method."
        )


def check_all_kept(live: Live, what: str) -> None:
    """For what rests on least squares with every control."""
    check_linear(live, what)
    sample = live.sample
    if not keeps_endogenous(len(sample.endogenous), sample.nobs):
        raise InputError(
            f"{what} needs least squares on all {len(sample.endogenous):,} endogenous regressors, which are too many "
            f"for {sample.nobs:,} rows. Fit a model with fewer."
        )
    if not live.fit.inputs["kept"].all():
        has_room = len(sample.regressors) + len(sample.instruments) < sample.rows_left
        cure = "Refit with tuning={'controls': 'keep'}." if has_room else "Fit a model with fewer controls."
        raise InputError(
            f"{what} needs least squares on every control, and this fit selected among {len(sample.controls):,} for "
            f"its {sample.nobs:,} rows. {cure}"
        )


def check_inexact(result: Estimates, what: str) -> None:
    if result.has_warning("exact_fit"):
        raise InputError(f"{what} needs residuals, and this outcome is fitted exactly. Check how it was computed.")


def not_saved(what: str, call: str, flag: str) -> NoData:
    return NoData(
        f"This saved result lacks {what}, and holds no data to work from. Fit the model again, and call {call} or "
        f"pass {flag}. A large fit saves only what it was asked for."
    )


def regression(title: str, table: pd.DataFrame, why_blank: str) -> Grid:
    """The first rows of a table of coefficients, with a note on any that lack numbers."""
    notes = []
    if len(table) > MOST_ROWS_SHOWN:
        notes.append(f"The first {MOST_ROWS_SHOWN} of {len(table):,} rows. --json and --out give all.")
    if table.estimate.isna().any():
        notes.append(why_blank)
    if (table.std_error.isna() & table.estimate.notna()).any():
        notes.append("A coefficient that rests on one row or cluster has no standard error.")
    return Grid(title, table.head(MOST_ROWS_SHOWN).drop(columns="tstat"), " ".join(notes))
