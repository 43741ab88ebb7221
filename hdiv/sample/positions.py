"""Where the rows lie: in time, on the globe, or among sectors. It is all decided on the rows that are used."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hdiv.arrays import Bools, Floats
from hdiv.dependence.base import Dependence
from hdiv.errors import InputError, Notice, listing
from hdiv.read.names import Names
from hdiv.read.options import setting
from hdiv.read.sector_table import SectorTable
from hdiv.read.used import Form, Use, UsedColumns
from hdiv.sample.needs import check_sector_count
from hdiv.sample.shares import sectors_of
from hdiv.sample.steps import steps_of
from hdiv.settings import Settings

_RANGES = {"latitude": (-90, 90), "longitude": (-180, 360)}
_SWAPPED_NAMES = (("lon|lng", "lat"), ("(?<![a-z])x(?![a-z])|xco", "(?<![a-z])y(?![a-z])|yco"))
"""What marks the name of a longitude, and that of a latitude."""


@dataclass(frozen=True)
class Positions:
    """The columns that say so."""

    time: str | None
    coordinates: Sequence[str]
    shares: Sequence[str]
    sectors: SectorTable | None

    @classmethod
    def of(cls, names: Names, settings: Settings, taken: Collection[str]) -> "Positions":
        """A glob of shares skips the columns in `taken`."""
        shares = names.select(settings.shares, "shares", taken)
        check_sector_count(len(shares))
        return cls(
            time=names.one(settings.time, "time") if settings.time else None,
            coordinates=_coordinate_columns(names, settings.coordinates) if settings.coordinates else (),
            shares=shares,
            sectors=settings.sectors,
        )

    @property
    def uses(self) -> list[Use]:
        uses = [(self.time, Form.TIMES)] if self.time else []
        uses += [(name, Form.COORDINATES) for name in self.coordinates]
        return uses + [(name, Form.SHARES) for name in self.shares]

    def given_to(self, dependence: Dependence, columns: UsedColumns, used: Bools) -> Dependence:
        """`dependence` is on the `used` rows."""
        if not used.any():
            return dependence
        if self.time:
            counts, step = steps_of(columns.times[self.time].on(used))
            return replace(dependence, numbers={self.time: counts}, step=step)
        if self.coordinates:
            return replace(dependence, numbers=_degrees(columns, self.coordinates, used))
        if self.shares:
            return replace(dependence, sectors=sectors_of(columns, self.shares, self.sectors, np.flatnonzero(used)))
        return dependence

    def warnings(self, columns: UsedColumns, chosen: Bools) -> Iterator[Notice]:
        """Of rows that a fit with independent errors would have used."""
        gaps = columns.gaps
        lost = chosen & gaps.lacks_any & ~gaps.lacks_more_than_position
        if not lost.any():
            return
        counts = {name: np.count_nonzero(gap & lost) for name, gap in gaps.in_positions.items()}
        where = " and ".join(f"{name!r} is missing in {count:,}" for name, count in counts.items() if count)
        yield Notice(
            "missing_positions",
            f"{lost.sum():,} of the rows were dropped only for want of {'a time' if self.time else 'coordinates'}: "
            f"{where}. That changes the estimates too. Fill them in, or leave those rows out with where=.",
        )


def _coordinate_columns(names: Names, typed: Sequence[str]) -> list[str]:
    found = names.select(typed, "coordinates")
    if len(found) != 2:
        given = f"{found[0]!r} twice" if len(found) == 1 < len(typed) else listing(found)
        raise InputError(
            f"coordinates takes two columns, the latitude and then the longitude, as in ['lat', 'lon'], not {given}."
        )
    for marks in _SWAPPED_NAMES:
        has_mark = [[bool(re.search(mark, name.lower())) for mark in marks] for name in found]
        if has_mark == [[True, False], [False, True]]:
            raise InputError(
                f"coordinates takes the latitude first, and by their names {listing(found)} look swapped. Write "
                f"coordinates={found[::-1]!r}, or if the order is right, rename the columns."
            )
        if has_mark == [[False, True], [True, False]]:
            break
    return found


def _degrees(columns: UsedColumns, names: Sequence[str], used: Bools) -> dict[str, Floats]:
    for name in names:
        if columns.is_categorical(name):
            raise InputError(f"The coordinates {name!r} hold text. They must be degrees, such as -33.87 for 33.87° S.")
    degrees = {name: columns.whole(name)[used] for name in names}
    for (name, values), (kind, (least, most)) in zip(degrees.items(), _RANGES.items(), strict=True):
        if (bad := _is_outside(values, kind)).any():
            value = f"{values[bad][0]:.10g}"
            raise InputError(
                f"The {kind} {name!r} has {value} in data row {np.flatnonzero(used)[bad][0] + 1}, and must lie between "
                f"{least} and {most} degrees. {_cure(degrees, value)}",
                cells=[value],
            )
    return degrees


def _is_outside(values: Floats, kind: str) -> Bools:
    return (values < _RANGES[kind][0]) | (values > _RANGES[kind][1])


def _cure(degrees: dict[str, Floats], value: str) -> str:
    first, second = degrees.values()
    other = f"correct it, or if it marks a missing value, pass {setting('missing', value)}."
    if not (_is_outside(first, "longitude") | _is_outside(second, "latitude")).any():
        return f"The columns look swapped: write coordinates={list(degrees)[::-1]!r}. If they are not, {other}"
    return f"If these are metres or other units of a map, convert them to degrees. If not, {other}"
