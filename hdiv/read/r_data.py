"""R's .rds and .RData files. rdata parses one into a tree, of which only the columns that are used are converted."""

import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from rdata.conversion import convert_char
from rdata.parser import DEFAULT_ALTREP_MAP, RData, RObject, parse_data
from rdata.parser._parser import BYTECODE_SPECIAL_SET, parse_r_object_info
from rdata.parser._xdr import ParserXDR

from hdiv.errors import InputError, listing
from hdiv.read.file import File, decode
from hdiv.read.options import ReadOptions, setting
from hdiv.read.table import DAY, Calendar, ColumnError, DataTable, Instants, clean_name

# The codes of R's serialize.c. A saved glm has the first two.
_BASE_NAMESPACE = 250
_UNBOUND_VALUE = 252
_RAW = 24
_NULL = 254
_HAS_ATTRIBUTES = 1 << 9
_WITHOUT_FLAGS = {kind.value for kind in BYTECODE_SPECIAL_SET}

_Route: TypeAlias = tuple[str, ...]
"""The names that lead to an object, through a workspace and its lists."""


def _parse(content: bytes) -> RData:
    start = re.match(rb"(RDX[23]\n)?X\n", content)
    if start is None:  # R writes its other two forms only when asked to
        return parse_data(content)
    parser = _Parser(memoryview(content)[start.end() :], expand_altrep=True, altrep_constructor_dict=DEFAULT_ALTREP_MAP)
    tree = parser.parse_all()
    parser.check_complete()
    return tree


class _Parser(ParserXDR):
    """Passes over the objects that rdata does not know. One of them would stop the whole file."""

    def parse_R_object(self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: Any = None) -> Any:
        start = self.file.tell()
        flags = int.from_bytes(self.file.read(4))
        kind = flags & 0xFF
        if info_int in _WITHOUT_FLAGS or kind not in (_BASE_NAMESPACE, _UNBOUND_VALUE, _RAW):
            self.file.seek(start)
            return super().parse_R_object(reference_list, bytecode_rep_list, info_int)
        if kind == _RAW:
            self.parse_string(self.parse_int())
        if flags & _HAS_ATTRIBUTES:
            self.parse_R_object(reference_list, bytecode_rep_list)
        return RObject(parse_r_object_info(_NULL), None, None)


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

    def frames(self, path: _Route = ()) -> Iterator[tuple[_Route, "_Object"]]:
        if self.kind == "VEC" and "data.frame" in self.attribute("class"):
            yield path, self
            return
        for number, (name, member) in enumerate(self.members(), 1):
            yield from member.frames((*path, name or str(number)))


def read_r(file: File, options: ReadOptions) -> DataTable:
    with file.reading() as handle, warnings.catch_warnings(action="ignore"):
        parsed = _parse(handle.read_at(file.size, 0))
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


def _choose_frame(frames: dict[_Route, _Object], sheet: str | None, source: str) -> _Object:
    if not frames:
        raise InputError(f"{source} holds no data frame. In R, save one with saveRDS(as.data.frame(x), ...).")
    if () in frames:
        return frames[()]
    named = {"$".join(path): frame for path, frame in frames.items()}
    if sheet is None:
        # A fitted model that was saved beside the data holds a frame of its own.
        outermost: list[_Route] = [path for path in frames if len(path) == 1] or list(frames)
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
