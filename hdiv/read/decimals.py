"""How to read 1.234 and 1,234 in a column that has no other kind of number to settle it."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import zip_longest

from hdiv.read.numbers import MISSING, is_number, needed_mark

_LEAST_MEASUREMENTS = 10


@dataclass(frozen=True)
class DecimalEvidence:
    """The mark that each part of a file needs, or None where it needs neither or both."""

    used: str | None = None
    """The columns that the model reads as numbers."""
    measured: str | None = None
    """Unused columns that are plainly measurements."""
    unused: str | None = None
    """All unused columns. "1,3" there may as well be two answers to one question."""
    delimiter: str | None = None

    @classmethod
    def of(cls, head: Sequence[Sequence[str]], used: Collection[int], delimiter: str | None) -> "DecimalEvidence":
        in_used: set[str] = set()
        in_measured: set[str] = set()
        in_unused: set[str] = set()
        for j, column in enumerate(zip_longest(*head, fillvalue="")):
            cells = set(column).difference(MISSING)
            marks = [mark for cell in cells if (mark := needed_mark(cell))]
            # A column of labels is no evidence for the model's numbers, even when the model uses it.
            if j in used and 2 * sum(map(is_number, cells)) > len(cells):
                in_used.update(marks)
                continue
            in_unused.update(marks)
            if len(marks) >= _LEAST_MEASUREMENTS and all(map(is_number, cells)):
                in_measured.update(marks)
        if len(in_used) > 1:
            return cls(delimiter=delimiter)
        return cls(_only(in_used), _only(in_measured), _only(in_unused), delimiter)

    def mark_for(self, written: str) -> str | None:
        """The decimal mark, where the unclear cells are `written` with "." or ",". None if the user must say."""
        if self.used:
            return self.used
        if written == "." and self.delimiter not in (";", None):
            # Alone, this column has decimal points. Unused ones can raise a doubt, but never overrule that.
            return None if self.measured == "," and self.delimiter != "," else "."
        if self.measured:
            return self.measured
        if self.delimiter in (";", None):
            return written if self.unused == written else None
        return "." if self.unused == "." else None


def _only(marks: set[str]) -> str | None:
    return next(iter(marks)) if len(marks) == 1 else None
