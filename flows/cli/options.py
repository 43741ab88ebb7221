"""Flags that several commands share, and how their text is read."""

import json
import re
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from hdiv.errors import InputError
from hdiv.read.options import LIST_OPTIONS

DEFAULT_CACHE = "artifacts/cache"
_SECONDS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 604_800}
_BYTES = {"": 1, "b": 1} | {f"{p}{s}": 1000**k for k, p in enumerate("kmgt", 1) for s in ("", "b")}


def _names(text: str) -> Any:
    return Option(metavar="NAMES", help=text)


Data = Annotated[Path, Argument(metavar="DATA", help="A CSV, TSV, Parquet, Feather, Stata or Excel file.")]
StudyFile = Annotated[Path, Argument(metavar="STUDY.toml", help="A study file.")]
Formula = Annotated[str | None, Option(help="Such as 'y ~ x1 + [d ~ z1 + z2]', in place of the four roles.")]
Outcome = Annotated[str | None, Option(metavar="NAME", help="The outcome column.")]
Endogenous = Annotated[list[str] | None, _names("Endogenous regressors. Lists take commas, repeats and globs.")]
Controls = Annotated[list[str] | None, _names("Exogenous regressors, such as 'x_*'.")]
Instruments = Annotated[list[str] | None, _names("Excluded instruments.")]
Targets = Annotated[list[str] | None, _names("Coefficients to report, or all. By default the endogenous ones.")]
Cluster = Annotated[list[str] | None, _names("One or two columns of cluster labels.")]
Absorb = Annotated[list[str] | None, _names("Columns whose fixed effects are removed.")]
Keep = Annotated[list[str] | None, _names("Controls that are never penalised.")]
Weights = Annotated[str | None, Option(metavar="NAME", help="A column of analytic weights.")]
Where = Annotated[str | None, Option(metavar="CONDITION", help="Use only these rows, such as 'age < 80'.")]
Method = Annotated[str, Option(help="refit, paper, 2sls or ols.")]
Splits = Annotated[int, Option(help="Draws of the cross-validation folds to pool.")]
Seed = Annotated[int, Option(help="Fixes every draw.")]
Standardize = Annotated[bool, Option(help="Scale the columns, so that their units do not matter.")]
Cov = Annotated[str, Option(help="robust or classical.")]
Tuning = Annotated[list[str] | None, Option(metavar="KEY=VALUE", help="Such as folds=5 or threshold=0.1.")]
Read = Annotated[list[str] | None, Option(metavar="KEY=VALUE", help="For an ambiguous file, such as decimal=,")]
Level = Annotated[float, Option(help="Confidence level.")]
Jobs = Annotated[int, Option(help="Threads, or workers for --dask local; -1 for all cores.")]
Cache = Annotated[str, Option(metavar="FOLDER|URL", help="Where stages are kept. It can hold rows of the data.")]
NoCache = Annotated[bool, Option("--no-cache", help="Keep nothing.")]
Dask = Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler such as tcp://host:8786, or local.")]
Out = Annotated[Path | None, Option(metavar="FOLDER", help="Write the results and their plots here.")]
Json = Annotated[bool, Option("--json", help="Print only JSON.")]


def listed(values: list[str] | None) -> list[str]:
    r"""Split at commas, but not inside brackets or at \,."""
    parts = (part for value in values or () for part in re.split(r"(?<!\\),(?![^(\[]*[)\]])", value))
    return [part.strip().replace("\\,", ",") for part in parts if part.strip()]


def fit_settings(given: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `Spec.of`, from a command's parameters."""
    lists = ("endogenous", "controls", "instruments", "cluster", "absorb", "keep")
    plain = ("formula", "outcome", "method", "splits", "seed", "standardize", "cov", "weights", "where")
    settings = {name: listed(given[name]) for name in lists} | {name: given[name] for name in plain}
    targets, read = listed(given.get("targets")), dict[str, Any]()
    for key, value in _pairs("--read", given["read"]):
        read[key] = [*read.get(key, []), value] if key in LIST_OPTIONS else value
    tuning = {key: _literal(value) for key, value in _pairs("--tuning", listed(given["tuning"]))}
    return settings | {"targets": "all" if targets == ["all"] else targets or None, "read": read, "tuning": tuning}


def seconds(flag: str, text: str) -> float:
    return _quantity(flag, text, _SECONDS, "30s, 15m, 6h or 7d")


def size(flag: str, text: str) -> float:
    return _quantity(flag, text, _BYTES, "500MB or 2GB")


def print_json(value: Any) -> None:
    from hdiv.report.document import to_json

    print(to_json(value))


def _quantity(flag: str, text: str, units: dict[str, int], examples: str) -> float:
    match = re.fullmatch(r"(\d+\.?\d*) ?([a-z]*)", text.strip().lower())
    if not match or match[2] not in units:
        raise InputError(f"{flag} takes an amount such as {examples}, not {text!r}.")
    return float(match[1]) * units[match[2]]


def _pairs(flag: str, texts: list[str] | None) -> list[tuple[str, str]]:
    if bad := [text for text in texts or () if "=" not in text]:
        raise InputError(f"{flag} takes KEY=VALUE, not {bad[0]!r}.")
    return [(key.strip().replace("-", "_"), value) for key, _, value in (t.partition("=") for t in texts or ())]


def _literal(text: str) -> Any:
    try:
        return float(text) if "." in text else json.loads(text.lower())
    except ValueError:
        return text
