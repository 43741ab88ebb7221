"""The first stage, the reduced form and the balance test, as tables to print and as a binned plot."""

import math
import warnings
from typing import TYPE_CHECKING, Any

import pandas as pd

from hdiv.inference.estimates import Estimates
from hdiv.inference.instruments import balance_test, first_stage, reduced_form, weak_iv_set
from hdiv.report import numbers
from hdiv.report.blocks import Facts, Table

if TYPE_CHECKING:
    from hdiv.settings import Requests

_MOST_ROWS = 50
_TEST_NAMES = {"default": "default", "ar": "Anderson-Rubin", "clr": "conditional likelihood-ratio"}


class InstrumentAnswers:
    """The answers to the requests `first_stage`, `balance` and `weak_iv_test`, by endogenous regressor.

    A method that uses no instruments has none, so that one study can ask for them and also hold an OLS column.
    """

    def __init__(self, result: Estimates, asked: "Requests") -> None:
        self._level = asked.level
        self._test = asked.weak_iv_test
        self.first_stage: dict[str, pd.DataFrame] = {}
        self.reduced_form: pd.DataFrame | None = None
        self.balance: dict[str, pd.DataFrame] = {}
        self.sets: dict[str, list[tuple[float, float]]] = {}
        self.cautions: dict[str, str] = {}
        """By regressor, what `weak_iv_set` warned of, such as that it had to use another test."""
        names = result.endogenous if result.instruments else ()
        if names and asked.first_stage:
            self.first_stage = {name: first_stage(result, name, asked.level) for name in names}
            self.reduced_form = reduced_form(result, asked.level)
        if names and asked.balance:
            table = balance_test(result, asked.balance, asked.level)
            self.balance = {name: table.loc[name] if len(names) > 1 else table for name in names}
        if asked.weak_iv_test:
            test = None if asked.weak_iv_test == "default" else asked.weak_iv_test
            reported = [name for name in names if name in result.params] or names
            for name in reported:
                with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
                    self.sets[name] = weak_iv_set(result, asked.level, name, test)
                if caught:
                    self.cautions[name] = " ".join(str(each.message) for each in caught)

    def document(self) -> dict[str, Any]:
        parts = {
            "first_stage": {name: table.to_dict("index") for name, table in self.first_stage.items()},
            "reduced_form": None if self.reduced_form is None else self.reduced_form.to_dict("index"),
            "balance": {name: table.to_dict("index") for name, table in self.balance.items()},
            "weak_iv_sets": {"test": self._test, "sets": self.sets, "cautions": self.cautions} if self.sets else None,
        }
        return {name: part for name, part in parts.items() if part}

    def blocks(self) -> list[Table | Facts]:
        tables = {f"First stage of {name}": table for name, table in self.first_stage.items()}
        tables |= {} if self.reduced_form is None else {"Reduced form": self.reduced_form}
        tables |= {f"Balance: effect of {name} on": table for name, table in self.balance.items()}
        blocks: list[Table | Facts] = [_table(title, table, self._level) for title, table in tables.items()]
        if self.sets and self._test:
            title = f"Weak-instrument robust {numbers.percent(self._level)} set, by the {_TEST_NAMES[self._test]} test"
            found = {name: numbers.union(pieces) for name, pieces in self.sets.items()}
            found |= {name: f"{found[name]}. {caution}" for name, caution in self.cautions.items()}
            blocks.append(Facts(title, list(found.items())))
        return blocks


def _table(title: str, table: pd.DataFrame, level: float) -> Table:
    bounds = [f"{side} {numbers.percent(level)}" for side in ("Lower", "Upper")]
    is_balance = "nobs" in table
    header = [title, "Estimate", "Std. error", "p-value", *bounds, *["Mean", "Observations"] * is_balance]
    rows = []
    for row in table.head(_MOST_ROWS).itertuples():
        if math.isnan(row.std_error):
            cells = ["" if math.isnan(row.estimate) else numbers.short(row.estimate), "", "", "", ""]
        else:
            write = numbers.formatter(row.std_error)
            cells = [write(row.estimate), write(row.std_error), numbers.p_value(row.p_value)]
            cells += [write(row.lower), write(row.upper)]
        rows.append([row.Index, *cells, *([numbers.short(row.mean), f"{row.nobs:,}"] if is_balance else [])])
    notes = []
    if len(table) > _MOST_ROWS:
        notes.append(f"The first {_MOST_ROWS} of {len(table):,} rows. --json and --out give all.")
    if is_balance and table.estimate.isna().any():
        notes.append("A blank covariate could not be tested, as when it is constant or the controls span it.")
    elif table.estimate.isna().any():
        notes.append("An instrument that earlier columns span is blank, and the others are relative to it.")
    if (table.std_error.isna() & table.estimate.notna()).any():
        notes.append("A coefficient that rests on one row or cluster has no standard error.")
    return Table(header, rows, note=" ".join(notes))
