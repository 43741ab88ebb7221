"""Combinations and restrictions as users give them (text, dicts, vectors or tables), read as equations."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hdiv.arrays import Floats
from hdiv.errors import InputError, listing, suggest
from hdiv.inference.estimates import Estimates
from hdiv.inference.expressions import Equation, parse, respelt


def known_names(result: Estimates) -> list[str]:
    """The names that a hypothesis may use. A dropped column is among them, so that the refusal can say why."""
    return [*result.targets, *result.endogenous, *result.controls, *result.dropped]


def equations_of(result: Estimates, given: Any) -> list[Equation]:
    """Text, a dict, a vector over the targets, or a sequence of those."""
    names = known_names(result)
    if isinstance(given, str):
        return parse(given, names)
    if isinstance(given, pd.DataFrame):
        given = [row for _, row in given.iterrows()]
    if isinstance(given, Mapping | pd.Series):
        weights: dict[str, float] = {}
        for (name, _), weight in zip(given.items(), _numbers([w for _, w in given.items()]), strict=True):
            name = respelt(name, names) if isinstance(name, str) else name
            if name not in names:
                raise InputError(f"No coefficient is named {name!r}.{suggest(str(name), names)}")
            weights[name] = weights.get(name, 0.0) + float(weight)
        return [Equation({name: weight for name, weight in weights.items() if weight})]
    if isinstance(given, np.ndarray):
        given = given.tolist()
    if not isinstance(given, Sequence):
        raise InputError(f"Give a combination as text, a dict of weights or a vector, not {given!r:.80}.")
    if all(isinstance(row, str) or not np.isscalar(row) for row in given):
        return [equation for row in given for equation in equations_of(result, row)]
    targets = result.targets
    if len(given) != len(targets):
        raise InputError(
            f"A vector needs one weight for each of the {len(targets)} targets ({listing(targets)}), not "
            f"{len(given)}. Use a dict to name other coefficients."
        )
    return equations_of(result, dict(zip(targets, given, strict=True)))


def _numbers(values: Any, what: str = "Weights") -> Floats:
    try:
        numbers = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if numbers.ndim > 1 or not np.isfinite(numbers).all():
        raise InputError(f"{what} must be finite numbers, not {values!r:.80}.")
    return numbers


def with_values(result: Estimates, restrictions: Any, value: Any) -> list[Equation]:
    equations = equations_of(result, restrictions)
    if not equations:
        raise InputError("There is no restriction to test. Give one such as 'd1 = d2'.")
    if value is None:
        return equations
    if any(equation.value for equation in equations):
        raise InputError("Give the right-hand sides in the text or in value, but not in both.")
    if isinstance(value, Mapping | pd.Series):
        value = _by_label(result, value, restrictions, equations)
    values = _numbers(value, "Values")
    if values.ndim == 1 and len(values) != len(equations):
        raise InputError(f"value has {len(values)} numbers for {len(equations)} restrictions.")
    values = np.broadcast_to(values, len(equations))
    return [replace(equation, value=float(v)) for equation, v in zip(equations, values, strict=True)]


def _by_label(result: Estimates, value: Any, restrictions: Any, equations: list[Equation]) -> list[Any]:
    """Each restriction's value. A label is a DataFrame's row, a left side such as "d" or "d - x", or a place from 0."""
    labels = [label for label, _ in value.items()]
    rows = list(restrictions.index) if isinstance(restrictions, pd.DataFrame) else []
    for keys in (rows, range(len(equations))):
        if len(set(keys)) == len(labels) == len(equations) and set(keys) == set(labels):
            return [value[key] for key in keys]
    names = known_names(result)
    meanings = [_weights_of(label, names) for label in labels]
    values = []
    for equation in equations:
        matches = [label for label, weights in zip(labels, meanings, strict=True) if weights == equation.weights]
        if len(matches) != 1:
            raise InputError(
                f"value needs one number labelled '{equation.left_side}', and has {len(matches)} among "
                f"{listing(map(str, labels))}. Label each by its restriction's left side, or give a plain list."
            )
        values.append(value[matches[0]])
    return values


def _weights_of(label: Any, names: list[str]) -> dict[str, float] | None:
    """The combination that a label spells, if any."""
    if label in names:
        return {label: 1.0}
    with suppress(InputError):
        if isinstance(label, str) and len(found := parse(label, names)) == 1:
            return found[0].weights
    return None


def as_matrix(result: Estimates, equations: list[Equation]) -> tuple[Estimates, Floats]:
    """A result whose targets include every name used, and the weights over those targets."""
    for number, equation in enumerate(equations, 1):
        if not equation.weights:
            raise InputError(f"Combination {number} gives no coefficient a weight other than 0.")
    used = list(dict.fromkeys(name for equation in equations for name in equation.weights))
    result = result.with_targets(used)
    targets = result.targets
    return result, np.array([[equation.weights.get(name, 0.0) for name in targets] for equation in equations])
