"""A stage, which is a pure function whose parameters name all that it reads, and the hashes that make its key."""

import hashlib
import inspect
import json
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from functools import cache, cached_property
from typing import Any, get_type_hints

import numpy as np

Inputs = Mapping[str, Any]
"""Arrays and JSON-like settings by name."""

NAME = re.compile(r"[a-z][a-z0-9_]*")
RNG = "rng"
PIECES = "pieces"


@dataclass(frozen=True)
class Pieces:
    """How one split of a stage divides into parts that are stored, resumed and spread separately."""

    count: Callable[[Inputs], int]
    prepare: Callable[..., Callable[[int], Any]]
    """Takes parameters as a stage does, does the shared work, and returns the function of a part's number."""
    record: type
    share_memory: bool = True
    """What `prepare` holds is so large that threads must divide the parts of one split, and not the splits."""


@dataclass(frozen=True)
class Stage:
    """One step of a method.

    A parameter of `run` is an input, an earlier stage's record, `rng` or `pieces`. The key is built from
    the same names, so a stage cannot read what its key omits.
    """

    name: str
    run: Callable[..., Any]
    """Returns a frozen dataclass of arrays, numbers, and dicts of arrays, or anything if it is not `stored`."""
    version: int
    """Raise it whenever the stage's numbers change, also through a function that it calls."""
    is_random: Callable[[Inputs], bool] = lambda inputs: False
    pieces: Pieces | None = None
    applies: Callable[[Inputs], bool] = lambda inputs: True
    """A method can list alternatives under one name, of which one applies to any inputs."""
    settled_by: str | None = None
    """An earlier stage whose record can say, by `is_final`, that this random stage's first split serves for all."""
    stored: bool = True
    """False for shared work that is not worth storing. It is done where it is needed, and is no task of its own."""
    replaces_input: bool = False
    """It has an input's name, and later stages that read that name get its record."""
    bind: Mapping[str, str] = field(default_factory=dict)
    """By parameter, what it reads in place of its own name. So one function can serve several stages."""

    def __post_init__(self) -> None:
        if not (self.replaces_input or NAME.fullmatch(self.name)) or self.name in (RNG, PIECES):
            raise ValueError(f"{self.name!r} cannot name a stage. Use lower-case letters, digits and underscores.")
        for function in (self.run, *([self.pieces.prepare] if self.pieces else [])):
            # A key holds a function's name, so two functions of one name with other constants would share an entry.
            if not inspect.isfunction(function) or not function.__qualname__.isidentifier() or function.__closure__:
                raise TypeError(
                    f"The stage {self.name!r} needs a plain function at the top of a module, not {function!r}. "
                    "Pass its constants as inputs, which its key covers."
                )

    @cached_property
    def record(self) -> type:
        return get_type_hints(self.run)["return"]

    @cached_property
    def identity(self) -> list[Any]:
        """Its own part of a key. The record's fields are in it, so that an entry is never read as another record."""
        names = [each.name for each in fields(self.record)] if self.stored else []
        return [self.name, self.run.__name__, self.version, names]

    @cached_property
    def reads(self) -> tuple[str, ...]:
        names = parameters(self.run) + (parameters(self.pieces.prepare) if self.pieces else ())
        return tuple(sorted({self.bind.get(name, name) for name in names} - {RNG, PIECES}))


@cache
def parameters(function: Callable[..., Any]) -> tuple[str, ...]:
    return tuple(inspect.signature(function).parameters)


def digest(value: Any) -> str:
    """SHA-256 of an array, of a value that JSON can hold, or of an object's `content()`, which may be named arrays."""
    if hasattr(value, "content"):
        content = value.content()
        return digest({name: digest(part) for name, part in content.items()} if isinstance(content, dict) else content)
    if not isinstance(value, np.ndarray):
        return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()
    hasher = hashlib.sha256(f"{value.dtype.str}{value.shape}".encode())
    # Column order, in which the sample is laid out, needs no copy.
    hasher.update(np.ravel(value, order="F").view(np.uint8).data)
    return hasher.hexdigest()
