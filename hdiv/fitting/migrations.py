"""What earlier releases saved in the metadata of splits.parquet, brought up to today's format one step at a time.

A step names everything that it takes. The loader refuses a key that today's records lack, so a field that is renamed
without a step here makes the stored results fail to open, and cannot be lost in silence.
"""

from collections.abc import Callable
from typing import Any

Metadata = dict[str, Any]

_UNCHANGED_SINCE_2 = (
    *("method", "selects", "outcome", "outcome_mean", "endogenous", "controls", "instruments"),
    *("nobs", "n_missing", "missing", "dropped", "n_clusters", "absorbed"),
    *("score_moments", "evidence", "provenance", "stages", "diagnostic_stages"),
)
_TITLES_IN_2 = {
    "refit": "Desparsified IV Lasso with refitting",
    "paper": "Desparsified IV Lasso as published",
    "ujive": "Unbiased jackknife IV",
    "liml": "Limited-information maximum likelihood",
    "fuller": "Fuller's modified LIML",
    "2sls": "Two-stage least squares",
    "ols": "Ordinary least squares",
}
_CURES_IN_2 = ("Use weak_iv_set(), which stays valid.", "Use weak_iv_set(target=...) for each.")
_WEAK_BELOW_LEFT_OUT_IN_2 = 20


def migrated(saved: Metadata) -> Metadata:
    while saved["format"] in _STEPS:
        saved = _STEPS[saved["format"]](saved)
    return saved


def _from_1(saved: Metadata) -> Metadata:
    """Release 0.1.0 had no outcome's mean, conventional F, notes or first stage."""
    diagnostics: Metadata = {"strength_name": "Strength", "notes": {}, "findings": {}}
    diagnostics |= dict.fromkeys(["conventional_f", "instrument_rank", "balanced"])
    return saved | {
        "format": 2,
        "selects": saved["method"] in ("refit", "paper"),
        "outcome_mean": None,
        "evidence": None,
        "diagnostics": diagnostics | saved["diagnostics"],
    }


def _from_2(saved: Metadata) -> Metadata:
    """Release 0.2.0 mixed the fields with those of result.json, and left to the reader what to call the estimator."""
    fields = {name: saved[name] for name in _UNCHANGED_SINCE_2} | heading(saved)
    fields["shows_omega"] = saved["method"] == "paper"
    fields["concentration"] = None
    fields["warnings"] = list(map(_with_cure, saved["warnings"]))
    fields["diagnostics"] = saved["diagnostics"]
    return {"format": 3, "targets": list(saved["coefficients"]), "fields": fields}


def heading(saved: Metadata) -> Metadata:
    """`refit` went by what it came down to where it kept every regressor, and so ran no Lasso."""
    method: str = saved["method"]
    diagnostics = saved["diagnostics"]
    if method != "refit" or "iv_lasso" in saved["stages"]:
        title = _TITLES_IN_2.get(method, method)
        return {"title": title if saved["endogenous"] else title.replace(" IV ", " "), "label": method}
    if not saved["endogenous"]:
        return {"title": "Ordinary least squares", "label": "refit: OLS"}
    if diagnostics["weak_below"] != _WEAK_BELOW_LEFT_OUT_IN_2:
        return {"title": "Two-stage least squares", "label": "refit: 2SLS"}
    if any(share < 1 for share in diagnostics["selected_instruments"].values()):
        return {"title": "IV with a cross-fitted Lasso first stage", "label": "refit: Lasso first stage"}
    return {"title": "IV with a leave-out first stage", "label": "refit: leave-out IV"}


def _with_cure(warning: Metadata) -> Metadata:
    return warning | {"cure": next(filter(warning["message"].endswith, _CURES_IN_2), "")}


_STEPS: dict[int, Callable[[Metadata], Metadata]] = {1: _from_1, 2: _from_2}
