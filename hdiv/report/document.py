"""Results as JSON values. Records go there and back by their annotations, so a new field needs no code here."""

import json
import math
from collections.abc import Mapping
from dataclasses import MISSING, fields, is_dataclass
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import numpy as np
import pandas as pd

from hdiv.checks.weak_sets import weak_iv_set
from hdiv.errors import InputError, Notice, listing
from hdiv.inference.diagnostics import Diagnostics
from hdiv.inference.estimates import Estimates
from hdiv.report.tables import other_coefficients

FORMAT = 1
"""The version of the JSON. New keys do not raise it, since programs that read the old ones keep working."""
_PLAIN_FIELDS = (
    *("method", "nobs", "outcome", "endogenous", "controls", "instruments", "n_missing", "missing", "dropped"),
    *("n_clusters", "absorbed", "outcome_mean", "stages", "diagnostic_stages"),
)
_READ_OFF = [name for name, member in vars(Diagnostics).items() if isinstance(member, property)]
"""The attributes of `diagnostics` that are read from its statistics."""


def document(result: Estimates, level: float = 0.95) -> dict[str, Any]:
    """What `--json` prints and result.json holds."""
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
        "provenance": result.traced,
        "errors": plain(result.errors),
        "diagnostics": plain(result.diagnostics) | plain(read_off),
        "weak_iv_set": None if result.set_moments is None else weak_iv_set(result, level),
    }


def steady_part(saved: Mapping[str, Any]) -> dict[str, Any]:
    """A `document` without what differs each time that the same fit is run."""
    steady = {name: value for name, value in saved.items() if not name.endswith("stages")}
    return steady | {"provenance": saved["provenance"] | {"created": None}}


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


# Any record, there and back


def plain(value: Any) -> Any:
    """Dicts, lists, text and numbers. A table goes row by row if its rows have names, and else column by column."""
    if isinstance(value, Notice) and not value.cure:
        return {"code": value.code, "message": value.message}
    if is_dataclass(value):
        return {field.name: plain(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, pd.DataFrame):
        return value.to_dict("list") if isinstance(value.index, pd.RangeIndex) else value.to_dict("index")
    if isinstance(value, pd.Series):
        return value.to_dict()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def restored(kind: Any, value: Any) -> Any:
    """The value of type `kind` that `plain` wrote."""
    origin = get_origin(kind) or kind
    if value is None:
        return None
    if origin in (Union, UnionType):
        return restored(_member(kind, value), value)
    if is_dataclass(origin):
        return kind(**restored_fields(kind, value))
    if origin is pd.DataFrame:
        has_named_rows = any(isinstance(row, dict) for row in value.values())
        return pd.DataFrame.from_dict(value, orient="index" if has_named_rows else "columns")
    if origin is pd.Series:
        return pd.Series(value, dtype=None if value else float)
    if origin is np.ndarray:
        return np.array(value)
    if origin is dict:
        return {key: restored(get_args(kind)[1], item) for key, item in value.items()}
    if origin in (list, tuple):
        return origin(restored(get_args(kind)[0], item) for item in value)
    return value


def restored_fields(record: type, values: dict[str, Any]) -> dict[str, Any]:
    """Those that `values` has. Any other key is refused, since a field that was renamed would be lost in silence."""
    hints = get_type_hints(record)
    if unknown := values.keys() - hints.keys():
        raise InputError(f"This result holds {listing(sorted(unknown))}, which this version lacks. Upgrade hdiv.")
    return {name: restored(hints[name], value) for name, value in values.items()}


def _member(union: Any, value: Any) -> Any:
    """The type in a union that `value` was written from. Records are told apart by their fields."""
    members = [member for member in get_args(union) if member is not NoneType]
    if not isinstance(value, dict) or not all(map(is_dataclass, members)):
        return members[0]
    complete = [member for member in members if _required(member) <= value.keys()]
    return min(complete or members, key=lambda member: len(_field_names(member) ^ value.keys()))


def _field_names(record: Any) -> set[str]:
    return {field.name for field in fields(record)}


def _required(record: Any) -> set[str]:
    return {field.name for field in fields(record) if field.default is MISSING and field.default_factory is MISSING}
