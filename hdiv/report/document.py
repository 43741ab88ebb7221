"""A result as plain values: what `--json` prints and result.json holds."""

import json
import math
from typing import Any

import numpy as np

from hdiv.checks.weak_sets import weak_iv_set
from hdiv.inference.diagnostics import Diagnostics
from hdiv.inference.estimates import Estimates
from hdiv.report.plain import plain
from hdiv.report.tables import other_coefficients

FORMAT = 1
"""The version of the JSON. New keys do not raise it, since programs that read the old ones keep working."""
_PLAIN_FIELDS = (
    *("method", "nobs", "outcome", "endogenous", "controls", "instruments", "n_missing", "missing", "dropped"),
    *("n_clusters", "absorbed", "outcome_mean", "stages", "diagnostic_stages", "provenance"),
)
_READ_OFF = [name for name, member in vars(Diagnostics).items() if isinstance(member, property)]
"""The attributes of `diagnostics` that are read from its statistics."""


def document(result: Estimates, level: float = 0.95) -> dict[str, Any]:
    read_off = {name: getattr(result.diagnostics, name) for name in _READ_OFF}
    return {
        "format": FORMAT,
        "level": level,
        "splits": result.splits,
        "coefficients": result.coefficients(level).to_dict("index"),
        "dof": plain(result.dof),
        "balanced": other_coefficients(result.diagnostics.balanced, level).to_dict("index") or None,
        "selected": other_coefficients(result.diagnostics.selected, level).to_dict("index") or None,
        "warnings": plain(result.warnings),
        **{name: getattr(result, name) for name in _PLAIN_FIELDS},
        "errors": plain(result.errors),
        "diagnostics": plain(result.diagnostics) | plain(read_off),
        "weak_iv_set": None if result.set_moments is None else weak_iv_set(result, level),
    }


def to_json(value: Any) -> str:
    """Strict JSON, in which NaN and infinities are null."""
    return json.dumps(_finite(value), indent=1, allow_nan=False)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value
