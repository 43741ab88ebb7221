"""Every kind of dependence, and how one is chosen and sent to a worker."""

import json
import re
from collections.abc import Mapping

import numpy as np

from hdiv.arrays import json_array
from hdiv.dependence.base import Dependence
from hdiv.dependence.classical import Classical
from hdiv.dependence.clusters import Clusters
from hdiv.dependence.named import Akm, Conley, DriscollKraay, NeweyWest
from hdiv.dependence.nearby import Space, Time
from hdiv.dependence.sectors import Sectors
from hdiv.dependence.shares import ShiftShare
from hdiv.dependence.units import Independent
from hdiv.errors import InputError
from hdiv.settings import POSITIONS, Settings
from hdiv.validation import one_of

KINDS: list[type[Dependence]] = [
    *(Clusters, Independent, Classical),
    *(Time, Space, ShiftShare),
    *(NeweyWest, DriscollKraay, Conley, Akm),
]
"""The first that suits the settings is taken."""

_PARAMETERS = {"lags": (r"\d{1,9}", 4), "kilometres": (r"\d{1,9}(\.\d*)?|\.\d+", 300)}
"""How each is written, and an example."""


def kind_for(settings: Settings) -> type[Dependence]:
    cov, parameter = _parts(settings.cov)
    one_of("cov", cov, dict.fromkeys(kind.cov for kind in KINDS))
    named = [kind for kind in KINDS if kind.cov == cov]
    _check_parameter(named[0], parameter, settings.cov)
    given = [name for name in POSITIONS if getattr(settings, name)]
    kind = next((kind for kind in named if kind.reads in (given or [""]) and kind.suits(settings)), named[0])
    if kind.reads and kind.reads not in given:
        raise InputError(f"cov={settings.cov!r} needs {kind.reads}=, to know which rows go together.")
    if ignored := [name for name in given if name != kind.reads]:
        raise InputError(_why_ignored(kind, ignored[0], settings.cov))
    if settings.cluster and not kind.takes_clusters:
        raise InputError(f"cov={settings.cov!r} ignores clusters. Use cov='robust', or leave out cluster.")
    check_ways(len(settings.cluster))
    return kind


def parameter_of(settings: Settings) -> float | None:
    """The 4 of "newey_west(4)", in settings that `kind_for` takes."""
    parameter = _parts(settings.cov)[1]
    return None if parameter is None else float(parameter)


def check_ways(count: int) -> None:
    if count > 2:
        raise InputError(f"cluster takes one or two columns, not {count}.")


def _parts(cov: str) -> tuple[str, str | None]:
    found = re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", cov)
    return (found[1], found[2].strip()) if found else (cov, None)


def _check_parameter(kind: type[Dependence], parameter: str | None, typed: str) -> None:
    if not kind.parameter_is:
        if parameter is not None:
            raise InputError(f"cov={kind.cov!r} takes nothing in brackets, so {typed!r} cannot be used.")
        return
    pattern, example = _PARAMETERS[kind.parameter_is]
    if not re.fullmatch(pattern, parameter or "", re.ASCII):
        raise InputError(
            f"cov={typed!r} needs the number of {kind.parameter_is} in brackets, as in '{kind.cov}({example})'. "
            f"With {kind.reads}=, cov='robust' needs none."
        )


def _why_ignored(kind: type[Dependence], setting: str, cov: str) -> str:
    if kind.reads and kind.cov == "robust":
        return (
            f"Give {kind.reads} or {setting}, but not both. With coordinates or shares, the errors of one place may "
            "already go together over time in any way, and cluster= adds what all rows of a period share."
        )
    return f"cov={cov!r} ignores {setting}. Use cov='robust', or leave out {setting}."


def as_arrays(dependence: Dependence) -> dict[str, np.ndarray]:
    """What an entry of a store can hold. `from_arrays` is the inverse."""
    columns = [list(dependence.labels), list(dependence.numbers)]
    about = [dependence.name, dependence.rows, *columns, dependence.parameter, dependence.step]
    arrays = dependence.arrays() | {"about": json_array(about)}
    return {f"dependence.{name}": array for name, array in arrays.items()}


def from_arrays(arrays: Mapping[str, np.ndarray]) -> Dependence:
    own = _within("dependence.", arrays)
    name, rows, labels, numbers, parameter, step = json.loads(own["about"].tobytes())
    kind = next(kind for kind in KINDS if kind.name == name)

    def columns(names: list[str], first: int) -> dict[str, np.ndarray]:
        return {name: own[str(place)] for place, name in enumerate(names, first)}

    sectors = Sectors.from_arrays(parts) if (parts := _within("sectors.", own)) else None
    return kind(rows, columns(labels, 0), columns(numbers, len(labels)), own.get("weights"), sectors, parameter, step)


def _within(prefix: str, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
