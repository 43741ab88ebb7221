"""From names and globs as users type them to the columns that they mean."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from fnmatch import fnmatchcase
from itertools import combinations

from hdiv.errors import InputError, listing, suggest
from hdiv.interactions import reordered
from hdiv.read.table import DataTable, folded

FOREIGN_DUMMIES = r"(?<![\w.])(?:i(?:bn|b?\d+)?\.|(?:i|factor|as[._]factor)\(\s*)(?P<dummies>[\w.]+|`[^`]*`)"
"""How Stata and R ask for a column's dummies."""

_CROSS = re.compile(r"[:^](?=[^`]*(?:`[^`]*`[^`]*)*$)")
"""A ^ or : that is not within backticks."""
_OPERATOR = re.compile(r"[+,:^#*/&]|\w\(")
_NOT_AN_EXPRESSION = (
    "Give several columns as a list. Transforms and interactions belong in a formula, but cluster and absorb "
    "take 'a^b' for the combinations of a and b."
)


class UnknownName(InputError):
    """A name or a glob matches nothing."""


class Names:
    """The names of a table's columns, or of a model's terms."""

    def __init__(self, names: Sequence[str], kind: str = "column", not_globbed: Collection[str] = ()) -> None:
        self.counts = Counter(name for name in names if name)
        self.kind = kind
        self._globbed = [name for name in self.counts if name not in not_globbed]
        self._by_folded: dict[str, list[str]] = defaultdict(list)
        for name in self.counts:
            self._by_folded[folded(name)].append(name)

    def exact(self, typed: str) -> str | None:
        """The name itself, or the only one that differs from it in letter case or spaces."""
        name = typed.strip() if self.kind == "column" else reordered(typed.strip(), self.counts)
        found = [name] if name in self.counts else self._by_folded.get(folded(typed), [])
        if len(found) > 1:
            raise InputError(f"{typed!r} could mean {listing(found)}. Type it in the same letter case as the data.")
        return self._single(found[0]) if found else None

    def one(self, typed: str, role: str) -> str:
        if (name := self.exact(typed)) is None:
            raise self._unknown(f"There is no {self.kind} {typed!r}, named in {role}.", typed)
        return name

    def select(self, patterns: Sequence[str], role: str, taken: Collection[str] = ()) -> list[str]:
        """An exact name wins over a glob, and a glob skips the names in `taken`."""
        selected = []
        for pattern in patterns:
            if self.exact(pattern) is not None or not set(pattern) & set("*?["):
                selected.append(self.one(pattern, role))
            elif found := [name for name in self._glob(pattern.strip()) if name not in taken]:
                selected += map(self._single, found)
            elif self._glob(pattern.strip()):
                raise InputError(f"Every {self.kind} that {pattern!r} matches, in {role}, has another role.")
            else:
                raise self._unknown(f"No {self.kind} matches {pattern!r}, in {role}.", pattern.strip("*"))
        return list(dict.fromkeys(selected))

    def crossings(self, patterns: Sequence[str], role: str) -> dict[str, list[str]]:
        """As `select`, with the columns of each name: `a^b` and `a:b` stand for the combinations of a and b."""
        found: dict[frozenset[str], tuple[str, list[str]]] = {}
        for pattern in patterns:
            symbol = _CROSS.search(pattern)
            if symbol is None or self.exact(pattern) is not None or self._glob(pattern.strip()):
                named = {name: [name] for name in self.select([pattern], role)}
            else:
                parts = [self.one(part.strip().strip("`"), role) for part in _CROSS.split(pattern)]
                named = {symbol[0].join(parts): parts}
            for name, parts in named.items():
                found.setdefault(frozenset(parts), (name, parts))
        return dict(found.values())

    def _glob(self, pattern: str) -> list[str]:
        for form in (pattern, pattern.replace("[", "[[]")):
            if found := [name for name in self._globbed if fnmatchcase(name, form)]:
                return found
        return [name for name in self._globbed if fnmatchcase(folded(name), folded(pattern))]

    def _single(self, name: str) -> str:
        if self.counts[name] > 1:
            raise InputError(f"{self.counts[name]} {self.kind}s are named {name!r}. Rename the duplicates.")
        return name

    def _unknown(self, message: str, typed: str) -> UnknownName:
        if foreign := re.match(FOREIGN_DUMMIES, typed):
            column = foreign["dummies"]
            return UnknownName(f"{message} For dummies, write C({column}) in a formula, or absorb={column!r}.")
        words = re.findall(r"[\w.]+", typed)
        if self.kind == "column" and _OPERATOR.search(typed) and any(word in self.counts for word in words):
            # The nearest name would be one of its parts, which is another model.
            return UnknownName(f"{message} {_NOT_AN_EXPRESSION}")
        if not self.counts:
            return UnknownName(message)
        offer = suggest(typed, self.counts).strip() or f"The {self.kind}s are {listing(self.counts)}."
        # In a file that lacks its header, the names are a row of the data.
        return UnknownName(f"{message} {offer}", cells=[offer])


def table_names(table: DataTable) -> Names:
    return Names(table.names, not_globbed=table.names[len(table.names) - table.index_levels :])


def check_roles_are_apart(roles: Mapping[str, Sequence[str]]) -> None:
    for (first, names), (second, others) in combinations(roles.items(), 2):
        if shared := sorted(set(names) & set(others)):
            note = " Controls instrument themselves." if {first, second} == {"controls", "instruments"} else ""
            raise InputError(f"{listing(shared)} is in both {first} and {second}. Give each column one role.{note}")
