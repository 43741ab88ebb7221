"""R's files. rdata parses one into a tree, of which only the columns that are used are converted."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from hdiv.errors import InputError, listing
from hdiv.read.dates import DAY, Calendar, Instants
from hdiv.read.file import File, check_fits, decode
from hdiv.read.options import ReadOptions, setting
from hdiv.read.statistical import COPIES, library
from hdiv.read.table import ColumnError, DataTable, clean_name

Path: TypeAlias = tuple[str, ...]
"""The names that lead to an object, through a workspace and its lists."""


@dataclass(frozen=True)
class _Object:
    node: Any
    """An RObject of rdata, or None for R's NULL."""
    encoding: str

    @property
    def kind(self) -> str:
        return "NILVALUE" if self.node is None else self.node.info.type.name

    def values(self) -> Any:
        """Those of a vector. Numbers are masked where they are NA."""
        from rdata.conversion import convert_char

        if self.kind != "STR":
            return [] if self.kind == "NILVALUE" else self.node.value
        with warnings.catch_warnings(action="ignore"):  # text that is not in the encoding comes as bytes
            return [convert_char(text, default_encoding=self.encoding) for text in self.node.value]

    def attribute(self, name: str) -> Any:
        attributes = dict(_Object(self.node.attributes, self.encoding).members())
        return attributes[name].values() if name in attributes else []

    def members(self) -> Iterator[tuple[str, "_Object"]]:
        """Those of a list, or of a chain of pairs such as a workspace, with their names."""
        if self.kind == "VEC":
            names = self.attribute("names") or [""] * len(self.node.value)
            for name, node in zip(names, self.node.value, strict=True):
                yield decode(name) if isinstance(name, bytes) else name or "", _Object(node, self.encoding)
        pair = self
        while pair.kind == "LIST":
            symbol = pair.node.tag and (pair.node.tag.referenced_object or pair.node.tag)
            member, pair = (_Object(node, self.encoding) for node in pair.node.value)
            yield decode(symbol.value.value) if symbol else "", member

    def frames(self, path: Path = ()) -> Iterator[tuple[Path, "_Object"]]:
        if self.kind == "VEC" and "data.frame" in self.attribute("class"):
            yield path, self
            return
        for number, (name, member) in enumerate(self.members(), 1):
            yield from member.frames((*path, name or str(number)))


def open_r(file: File, options: ReadOptions, memory: float) -> DataTable:
    library("rdata", file)
    from hdiv.read.r_tree import parse

    check_fits(file.name, COPIES * file.size, memory)
    with file.reading() as handle, warnings.catch_warnings(action="ignore"):
        parsed = parse(handle.read_at(file.size, 0))
        content = _Object(parsed.object, options.encoding or parsed.extra.encoding or "utf-8")
        frame = _choose_frame(dict(content.frames()), options.sheet, file.name)
        columns = list(frame.members())
        row_names = frame.attribute("row.names")
        # R writes the row names 1 to n as NA and -n.
        rows = abs(int(row_names[1])) if np.ma.is_masked(row_names) else len(row_names)
        calendars = {j: calendar for j, (_, column) in enumerate(columns) if (calendar := _calendar(column))}

    def reader(table: DataTable, positions: Sequence[int], labels: set[int]) -> Iterator[pd.Series]:
        return (_series(*columns[j], rows) for j in positions)

    return DataTable([clean_name(name) for name, _ in columns], rows, reader, by_column=True, calendars=calendars)


def _choose_frame(frames: dict[Path, _Object], sheet: str | None, source: str) -> _Object:
    if not frames:
        raise InputError(f"{source} holds no data frame. In R, save one with saveRDS(as.data.frame(x), ...).")
    if () in frames:
        return frames[()]
    named = {"$".join(path): frame for path, frame in frames.items()}
    if sheet is None:
        # A fitted model that was saved beside the data holds a frame of its own.
        outermost: list[Path] = [path for path in frames if len(path) == 1] or list(frames)
        sheet = "$".join(outermost[0])
        if len(outermost) > 1:
            raise InputError(f"{source} holds the data frames {listing(named)}. Choose one: {setting('sheet', sheet)}.")
    if sheet not in named:
        raise InputError(f"There is no data frame {sheet!r} in {source}, only {listing(named)}.")
    return named[sheet]


def _calendar(column: _Object) -> Calendar | None:
    classes = column.attribute("class")
    if "POSIXct" in classes:
        # R shows a time that names no zone on the machine's clock.
        zone = next(iter(column.attribute("tzone")), "") or "tzlocal()"
        return Instants("1970", 1, None if zone in ("UTC", "GMT") else zone)
    return Instants("1970", DAY) if "Date" in classes else None


def _series(name: str, column: _Object, rows: int) -> pd.Series:
    """A time series, or a matrix of one column as from scale(), is its values."""
    if column.kind not in ("LGL", "INT", "REAL", "CPLX", "STR") or len(column.node.value) != rows:
        raise ColumnError(
            f"Column {name!r} holds a list, bytes or a matrix of several columns. In R, make plain columns of it, as "
            "do.call(data.frame, x) does for a matrix."
        )
    values = column.values()
    classes = column.attribute("class")
    if "factor" in classes:
        return pd.Series(_factor(values, column.attribute("levels"), "ordered" in classes))
    if "integer64" in classes:  # bit64, which data.table uses for long identifiers, keeps them in a double's bits
        integers = np.asarray(values, np.float64).view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min))
    series = pd.Series(values, dtype={"LGL": "boolean", "INT": "Int32", "STR": object}.get(column.kind))
    # haven keeps the values that SPSS declares missing, and R's is.na() is true for them.
    if len(codes := column.attribute("na_values")):
        series = series.mask(series.isin(codes))
    if len(bounds := column.attribute("na_range")):
        series = series.mask(series.between(*bounds))
    return series


def _factor(codes: Any, levels: list[Any], is_ordered: bool) -> pd.Categorical:
    """The level that addNA() gives to missing values is a real one, as it is in R's models."""
    labels = ["<NA>" if level is None else level for level in levels]
    by_code = pd.Categorical(labels, list(dict.fromkeys(labels)), is_ordered)
    return by_code.take(np.ma.filled(codes, 0) - 1, allow_fill=True)
