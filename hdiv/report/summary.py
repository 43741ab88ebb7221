"""`Result.summary`: text for a terminal, HTML for a notebook."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from hdiv.checks import learners, rotemberg
from hdiv.checks.weak_sets import notable_sets
from hdiv.errors import InputError
from hdiv.inference.estimates import Estimates
from hdiv.report import facts
from hdiv.report.blocks import Facts, Table, notebook_html
from hdiv.report.escape import for_html
from hdiv.report.numbers import percent, union
from hdiv.report.tables import coefficient_table, other_tables, printed

_MOST_ROWS = 100
_ROWS_WHEN_CUT = 40
_MOST_FACTS = 20


@dataclass(frozen=True, repr=False)
class Summary:
    """The text is cut short where a list would scroll the warnings away. The HTML holds everything."""

    title: str
    model: Facts
    answer: Sequence[Table | Facts]
    details: Sequence[Table | Facts]
    warnings: Sequence[Facts]
    """One list, or none."""

    @property
    def blocks(self) -> list[Table | Facts]:
        """A terminal leaves its last lines in view, so the warnings end it."""
        return [self.model, *self.answer, *self.details, *self.warnings]

    def __repr__(self) -> str:
        heading = f"{self.title}\n{'=' * len(self.title)}\n"
        return heading + "\n\n".join(_cut_short(block).text() for block in self.blocks)

    def __contains__(self, text: str) -> bool:
        return text in str(self)

    def _repr_html_(self) -> str:
        blocks = "\n".join(block.html() for block in self.blocks)
        return notebook_html(f"<h3>{for_html(self.title)}</h3>\n{blocks}")


def summarise(result: Estimates, level: float = 0.95) -> Summary:
    sets = [(name, union(pieces)) for name, pieces in notable_sets(result, level).items()]
    why = "" if result.has_warning("weak_instruments") else ", which differs from the interval"
    answer: list[Table | Facts] = [
        coefficient_table(result, level),
        *other_tables(result, level),
        Facts(f"Weak-instrument robust {percent(level)} confidence set{why}", sets),
    ]
    details: list[Table | Facts] = [
        Facts("What was done", list(result.diagnostics.notes.items())),
        *(printed(grid, level) for grid in learners.shown(result)),
        Facts("Diagnostics", facts.diagnostics(result)),
        *_sectors(result, level),
        Facts("Dropped columns", facts.dropped(result)),
    ]
    warnings = Facts("Warnings", facts.warning_items(result, level, shows_sets=True), alert=True)
    model = Facts("", facts.model(result))
    return Summary(facts.title(result), model, _filled(answer), _filled(details), [warnings] * bool(warnings.items))


def _filled(blocks: Sequence[Table | Facts]) -> list[Table | Facts]:
    return [block for block in blocks if (block.rows if isinstance(block, Table) else block.items)]


def _sectors(result: Estimates, level: float) -> list[Table | Facts]:
    """The largest Rotemberg weights of a shift-share fit, or why it has none."""
    if not rotemberg.is_shift_share(result):
        return []
    try:
        return [printed(rotemberg.largest(result), level)]
    except InputError as error:
        return [Facts("", [("No Rotemberg weights", str(error))])]


def _cut_short(block: Table | Facts) -> Table | Facts:
    if isinstance(block, Table) and len(block.rows) > _MOST_ROWS:
        note = f"The first {_ROWS_WHEN_CUT} of {len(block.rows):,} coefficients. tidy(), --json and --out give all."
        return replace(block, rows=block.rows[:_ROWS_WHEN_CUT], note=f"{note} {block.note}".strip())
    if isinstance(block, Facts) and not block.alert and len(block.items) > _MOST_FACTS:
        rest = (f"and {len(block.items) - _MOST_FACTS:,} more", "result.dropped, --json and --out list all")
        return replace(block, items=[*block.items[:_MOST_FACTS], rest])
    return block
