"""Who the compliers are: the rows whose treatment the instruments move.

With the outcome x·d, IV gives the mean of x among the compliers who are treated, and with x·(d − 1) among those who are
not (Abadie 2003). Both are the compliers' mean, and the outcome x·(d − 1 + c) pools them. With one binary instrument c
is the share of rows that it encourages, which gives the estimate of Marbach and Hangartner (2020). Otherwise it is ½.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hdiv.checks.covariates import Covariate, covariates_of, refitted
from hdiv.checks.first_stage import first_stage
from hdiv.checks.question import Answer, Grid, Question, is_iv
from hdiv.errors import InputError, listing
from hdiv.inference.estimates import Estimates


def compliers(result: Estimates, covariates: str | Sequence[str] | None) -> pd.DataFrame:
    found = covariates_of(result, covariates, "compliers")
    if len(result.endogenous) > 1:
        raise InputError(f"compliers needs one binary treatment, and this fit has {listing(result.endogenous)}.")
    rows = {covariate.term.name: _described(result, covariate) for covariate in found}
    table = pd.DataFrame.from_dict(rows, "index", columns=["estimate", "std_error", "mean", "share"])
    return table.rename_axis("covariate")


def _described(result: Estimates, covariate: Covariate) -> list[float]:
    weights, x = covariate.rows.weights, covariate.term.values()
    by_name = {term.name: term for role in ("endogenous", "instruments") for term in covariate.terms[role]}
    (name,) = result.endogenous
    d = by_name[name].values()
    if not np.isin(d, (0, 1)).all():
        raise InputError(f"compliers needs a binary treatment, and {name!r} has values other than 0 and 1. Recode it.")
    share, encouraged = np.nan, 0.5
    if len(result.instruments) == 1 and len(levels := np.unique(z := by_name[result.instruments[0]].values())) == 2:
        effect = first_stage(result, None, 0.95).estimate.iloc[0] * np.ptp(levels)
        share, encouraged = abs(effect), np.average(z == levels[int(effect > 0)], weights=weights)
    if np.ptp(x) == 0:
        return [x[0], 0.0, x[0], share]
    # Centred, since a learner would otherwise fit the mean times d, and its errors would grow with the mean.
    mean = np.average(x, weights=weights)
    outcome = covariate.term._replace(name=f"{covariate.term.name} × {name}", dummy=None)
    values = (x - mean) * (d - 1 + encouraged)
    fit = refitted(result, outcome._replace(values=values.view), covariate.terms, covariate.rows)
    return [mean + fit.params[name], fit.std_errors[name], mean, share]


def _answer(result: Estimates, covariates: Sequence[str], level: float) -> Answer:
    table = compliers(result, covariates)
    share = table.share.max()
    note = "" if np.isnan(share) else f"The compliers are {share:.1%} of the rows."
    headings = {"estimate": "Compliers' mean", "mean": "Sample's mean"}
    return Answer({"compliers": table}, [Grid("Covariate", table.drop(columns="share"), note, headings)])


QUESTION = Question(answer=_answer, suits=is_iv)
