"""Every kind of dependence, and how one is chosen and sent to a worker."""

import json
from collections.abc import Mapping

import numpy as np

from hdiv.dependence.base import Dependence
from hdiv.dependence.classical import Classical
from hdiv.dependence.clusters import Clusters
from hdiv.dependence.units import Independent
from hdiv.errors import InputError
from hdiv.settings import Settings
from hdiv.validation import one_of

KINDS: list[type[Dependence]] = [Clusters, Independent, Classical]
"""The first that the settings ask for is taken."""


def kind_for(settings: Settings) -> type[Dependence]:
    one_of("cov", settings.cov, dict.fromkeys(kind.cov for kind in KINDS))
    kind = next(kind for kind in KINDS if kind.is_asked(settings))
    if settings.cluster and not kind.label_columns(settings):
        raise InputError(f"cov={settings.cov!r} ignores clusters. Use cov='robust', or leave out cluster.")
    check_ways(len(settings.cluster))
    return kind


def check_ways(count: int) -> None:
    if count > 2:
        raise InputError(f"cluster takes one or two columns, not {count}.")


def as_arrays(dependence: Dependence) -> dict[str, np.ndarray]:
    """What an entry of a store can hold. `from_arrays` is the inverse."""
    about = [dependence.name, dependence.rows, list(dependence.labels), list(dependence.numbers)]
    columns = enumerate([*dependence.labels.values(), *dependence.numbers.values()])
    arrays = {f"dependence.{place}": column for place, column in columns}
    return arrays | {"dependence.about": np.frombuffer(json.dumps(about).encode(), np.uint8)}


def from_arrays(arrays: Mapping[str, np.ndarray]) -> Dependence:
    name, rows, labels, numbers = json.loads(arrays["dependence.about"].tobytes())
    kind = next(kind for kind in KINDS if kind.name == name)

    def columns(names: list[str], first: int) -> dict[str, np.ndarray]:
        return {name: arrays[f"dependence.{place}"] for place, name in enumerate(names, first)}

    return kind(rows, columns(labels, 0), columns(numbers, len(labels)))
