"""What maketables shows under a result's coefficients."""

from typing import Any

from hdiv.inference.estimates import Estimates
from hdiv.report import facts


def errors(result: Estimates) -> dict[str, Any]:
    clusters = "+".join(result.n_clusters) or None
    kind = "clustered" if clusters else result.settings["cov"]
    return {"vcov_type": kind, "clustervar": clusters}


def labels(result: Estimates) -> dict[str, str]:
    return {
        "method": "Method",
        "splits": "Splits",
        "n_controls": "Controls",
        "n_instruments": "Instruments",
        "outcome_mean": "Mean of the outcome",
        "first_stage_f": "First-stage F",
        "strength": "Strength",
    }


def default_keys(result: Estimates) -> list[str]:
    # maketables has one label for a key, and methods name their strength differently, so its name is its key.
    strengths = ["first_stage_f", result.diagnostics.strength_name]
    return ["method", "N", "se_type", *(key for key in strengths if values(result)[key] is not None)]


def values(result: Estimates) -> dict[str, Any]:
    found = result.diagnostics
    return {
        "N": result.nobs,
        "method": result.label,
        "splits": result.splits,
        "outcome_mean": result.outcome_mean,
        "n_controls": len(result.controls),
        "n_instruments": facts.instrument_count(result) if result.is_iv else None,
        "n_clusters": min(result.n_clusters.values(), default=None),
        "first_stage_f": facts.least(found.conventional_f),
        "strength": facts.least(found.first_stage_f),
        found.strength_name: facts.least(found.first_stage_f),
    }
