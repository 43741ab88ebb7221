"""What earlier releases saved in the metadata of splits.parquet, brought up to today's format one step at a time.

A step names everything that it takes. The loader refuses a key that today's records lack, so a field that is renamed
without a step here makes the stored results fail to open, and cannot be lost in silence.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

Metadata = dict[str, Any]

_UNCHANGED_SINCE_2 = (
    *("method", "selects", "outcome", "outcome_mean", "endogenous", "controls", "instruments"),
    *("nobs", "n_missing", "missing", "dropped", "absorbed"),
    *("provenance", "stages", "diagnostic_stages"),
)
_DIAGNOSTICS_UNCHANGED_SINCE_2 = (
    *("selected_controls", "selected_instruments", "instrument_rank"),
    *("split_spread", "cv_curves", "balanced", "notes"),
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
    fields = {name: saved[name] for name in _UNCHANGED_SINCE_2} | _heading(saved)
    fields["errors"] = _errors(saved)
    fields["evidence"] = saved["evidence"] or {}
    fields["set_moments"] = saved["score_moments"] and _set_moments(saved["score_moments"])
    fields["concentration"] = None
    fields["warnings"] = list(map(_with_cure, saved["warnings"]))
    fields["diagnostics"] = {name: saved["diagnostics"][name] for name in _DIAGNOSTICS_UNCHANGED_SINCE_2}
    fields["diagnostics"] |= {"selected": None, "statistics": _statistics(saved)}
    return {"format": 3, "targets": list(saved["coefficients"]), "fields": fields}


def _heading(saved: Metadata) -> Metadata:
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


def _set_moments(old: Metadata) -> Metadata:
    """They came in blocks of instruments, with the sum of the two cross-covariances, which is all that a set needs."""
    each = []
    for block, outcome in enumerate(old["outcome"]):
        sums = np.column_stack([outcome, old["endogenous"][block]])
        cross = np.array(old["cov_cross"][block]) / 2
        cov = np.block([[np.array(old["cov_outcome"][block]), cross], [cross, np.array(old["cov_endogenous"][block])]])
        each.append({"sums": sums.tolist(), "cov": cov.tolist(), "dof": old.get("dof", math.inf)})
    return each[0] if len(each) == 1 else {"each": each}


def _errors(saved: Metadata) -> Metadata:
    clusters = saved["n_clusters"]
    name = "clustered" if clusters else saved["provenance"]["settings"]["cov"]
    return {"name": name, "columns": list(clusters), "clusters": clusters, "unit": "cluster" if clusters else "row"}


def _statistics(saved: Metadata) -> Metadata:
    """Each had a field of its own, and got its words when it was printed."""
    found = saved["diagnostics"]
    regressors = len(saved["endogenous"])
    how = "each conditional on the others, weakest first; " if regressors > 1 else ""
    label = f"{'Conditional' if regressors > 1 else 'First-stage'} F, classical"
    conventional = _least(label, found["conventional_f"], "each given the others" if regressors > 1 else "")
    strength = _least(found["strength_name"], found["first_stage_f"], f"{how}weak below {found['weak_below']:g}")
    strength["weak_below"] = found["weak_below"]
    omega = {"label": "Omega", "value": found["omega"], "is_shown": saved["method"] == "paper"}
    omega["remark"] = "ill-posedness: larger is more weakly identified"

    test: Metadata = {"label": "Overidentification"}
    if old := found["overidentification"]:
        test |= {"value": old["statistic"], "test": old["name"], "df": [old["df"]], "p_value": old["p_value"]}
    elif regressors == (len(saved["instruments"]) if found["instrument_rank"] is None else found["instrument_rank"]):
        test["absent"] = "not applicable: exactly identified"
    else:
        test["absent"] = "no valid test for this fit"
    if not (regressors and saved["instruments"]):
        reason = "no instrument is used" if regressors else "nothing is endogenous"
        conventional["absent"] = test["absent"] = f"not applicable: {reason}"
    elif conventional["value"] is None and strength["value"] is None:
        conventional["absent"] = "not available"

    further = {
        key: {"label": old["title"], "value": old["statistic"], "p_value": old["p_value"]}
        for key, old in found["findings"].items()
    }
    return {"conventional_f": conventional, "strength": strength, "overidentification": test, "omega": omega} | further


def _least(label: str, by_name: dict[str, float] | None, remark: str) -> Metadata:
    known = [value for value in (by_name or {}).values() if not math.isnan(value)]
    return {"label": label, "value": min(known, default=None), "by_name": by_name, "remark": remark}


def _with_cure(warning: Metadata) -> Metadata:
    return warning | {"cure": next(filter(warning["message"].endswith, _CURES_IN_2), "")}


_STEPS: dict[int, Callable[[Metadata], Metadata]] = {1: _from_1, 2: _from_2}
