"""The test of average monotonicity (Goldsmith-Pinkham, Hull and Kolesár).

With the outcome 1{y in a bin}·d, IV gives the share of treated compliers whose outcome lies in that bin. With
1{y in the bin}·(d − 1) it gives that of the untreated. If the instruments are valid and weight every row positively, no
share is negative. Each set sums to 1, so none is then above 1 either.
"""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pandas as pd
from annotated_types import Ge, Le

from hdiv.arrays import Floats, Ints
from hdiv.checks.covariates import Reread, reread
from hdiv.checks.question import Answer, Grid, Question, is_iv, require_one_regressor
from hdiv.errors import InputError, Notice
from hdiv.inference import student
from hdiv.inference.estimates import Estimates
from hdiv.validation import checked

BINS = 10
_Bins = Annotated[int, Ge(2), Le(50)]


@dataclass(frozen=True, eq=False)
class MonotonicityTest:
    table: pd.DataFrame
    """By `compliers` (treated or untreated) and `outcome`: the share's `estimate`, its `std_error`, and the one-sided
    `p_value` that it is not negative."""
    p_value: float
    """The least of those, times their number."""
    warnings: list[Notice]

    def __repr__(self) -> str:
        line = f"Average monotonicity: p = {self.p_value:.3g}"
        return "\n".join([line, self.table.to_string(), *map(str, self.warnings)])


def monotonicity_test(result: Estimates, bins: int = BINS) -> MonotonicityTest:
    name = require_one_regressor(result, "monotonicity_test")
    count = checked("bins", _Bins, bins)
    model = reread(result.with_targets([name]), "monotonicity_test")
    d = model.values(name)
    if not np.isin(d, (0, 1)).all():
        raise InputError(
            f"monotonicity_test needs a binary treatment, and {name!r} has values other than 0 and 1. Recode it."
        )
    bin_of_row, labels = _binned(model.values(result.outcome), count)
    rows = {
        (arm, label): _share(model, name, sign * (bin_of_row == number))
        for arm, sign in (("treated", d), ("untreated", d - 1))
        for number, label in enumerate(labels)
    }
    index = pd.MultiIndex.from_tuples(rows, names=["compliers", "outcome"])
    table = pd.DataFrame(rows.values(), index, ["estimate", "std_error", "p_value"])
    p_value = min(float(table.p_value.min() * table.p_value.count()), 1.0)
    weak = Notice("weak_instruments", "The instruments are weak, so the shares and their test are unreliable.")
    return MonotonicityTest(table, p_value, [weak] * result.has_warning(weak.code))


def _binned(y: Floats, count: int) -> tuple[Ints, list[str]]:
    """Each value alone if they are few, and else bins of about equal size."""
    distinct = np.unique(y)
    tops = (
        distinct if len(distinct) <= count else np.quantile(y, np.arange(1, count + 1) / count, method="inverted_cdf")
    )
    tops = np.unique(tops)
    bottoms = distinct[np.r_[0, np.searchsorted(distinct, tops[:-1], "right")]]
    digits = next((n for n in range(3, 17) if len({f"{top:.{n}g}" for top in tops}) == len(tops)), 17)
    labels = [
        " to ".join(dict.fromkeys(f"{end:.{digits}g}" for end in ends)) for ends in zip(bottoms, tops, strict=True)
    ]
    return np.searchsorted(tops, y), labels


def _share(model: Reread, name: str, outcome: Floats) -> tuple[float, float, float]:
    """A bin that has no row of this arm has the share 0, and nothing to test."""
    if not outcome.any():
        return 0.0, 0.0, np.nan
    fit = model.with_outcome("the compliers' share", outcome)
    estimate, std_error = fit.params[name], fit.std_errors[name]
    two_sided = float(student.p_value(estimate / std_error, fit.dof[name]))
    return estimate, std_error, two_sided / 2 if estimate < 0 else 1 - two_sided / 2


def _answer(result: Estimates, asked: bool, level: float) -> Answer:
    test = monotonicity_test(result)
    by_arm = {arm: test.table.loc[arm] for arm in test.table.index.unique("compliers")}
    note = f"Under average monotonicity no share is negative: p = {test.p_value:.3g}, allowing for their number."
    shown = test.table.set_axis([f"{arm.capitalize()}, {outcome}" for arm, outcome in test.table.index])
    note = " ".join([note, *(warning.message for warning in test.warnings)])
    grid = Grid(f"Compliers by {result.outcome}", shown, note, {"estimate": "Share"})
    return Answer({"monotonicity": {"p_value": test.p_value, "table": by_arm, "warnings": test.warnings}}, [grid])


QUESTION = Question(answer=_answer, suits=is_iv)
