"""The commands that look after what runs have stored."""

import math
from collections import Counter
from json import dumps
from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

from hdiv.errors import InputError
from hdiv.flows.cli import options as o

cache = Typer(no_args_is_help=True, help="Inspect or prune the cache.", rich_markup_mode=None)


def history(
    study: Annotated[Path, Argument(metavar="STUDY.toml|OUT", help="A study file, or its out folder.")],
    json: o.Json = False,
) -> None:
    """Show how a study's estimates moved over its runs, and which runs failed."""
    from hdiv.study.history import RunLog, history_blocks, history_document
    from hdiv.study.study_file import out_folder

    out = study if study.is_dir() else out_folder(study)
    runs = RunLog(out).read()
    if not runs:
        raise InputError(f"There is no history in {str(out)!r}. `hdiv run` and `hdiv schedule` add to it.")
    if json:
        # Not indented, which would take seconds for a year of runs.
        print(dumps(history_document(runs, out)))
    else:
        print("\n\n".join(block.text() for block in history_blocks(runs)))


@cache.command()
def info(cache: o.Cache = o.DEFAULT_CACHE, json: o.Json = False) -> None:
    """Count the cache's entries and bytes, by stage."""
    from hdiv.pipeline.store import entries, store_at
    from hdiv.report.blocks import Table

    store = store_at(cache, create=False)
    counts = Counter[str]()
    sizes = Counter[str]()
    for entry in entries(store):
        counts[entry.stage] += not entry.is_partial
        sizes[entry.stage] += entry.size
    if json:
        stages = {stage: {"entries": counts[stage], "bytes": sizes[stage]} for stage in sorted(sizes)}
        totals = {"entries": counts.total(), "bytes": sizes.total()}
        o.print_json({"format": 1, "cache": store.location, **totals, "stages": stages})
        return
    rows = [[stage, f"{counts[stage]:,}", _megabytes(sizes[stage])] for stage in sorted(sizes)]
    total = [["Total", f"{counts.total():,}", _megabytes(sizes.total())]]
    print(f"{store.location}\n{Table(['Stage', 'Entries', 'Size'], rows, total).text()}")


@cache.command()
def prune(
    older_than: Annotated[
        str | None, Option(metavar="AGE", help="Remove what was last used before, such as 30d.")
    ] = None,
    max_size: Annotated[
        str | None, Option(metavar="SIZE", help="Remove the least recently used beyond, such as 2GB.")
    ] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Only say what would go.")] = False,
    cache: o.Cache = o.DEFAULT_CACHE,
) -> None:
    """Remove entries, by age or size. Saved results and other files are never touched."""
    from hdiv.pipeline.store import stale_entries, store_at

    if older_than is None and max_size is None:
        raise InputError("Say what to remove: --older-than 30d, --max-size 2GB, or --max-size 0 for everything.")
    if older_than is not None and older_than.replace(".", "").isdigit() and float(older_than) > 0:
        raise InputError(f"--older-than needs a unit, such as {older_than}d for days.")
    age = math.inf if older_than is None else o.seconds("--older-than", older_than)
    limit = math.inf if max_size is None else o.size("--max-size", max_size)
    store = store_at(cache, create=False)
    stale = stale_entries(store, age, limit)
    if not dry_run:
        store.remove(entry.path for entry in stale)
    size = _megabytes(sum(entry.size for entry in stale))
    print(f"{'Would remove' if dry_run else 'Removed'} {len(stale):,} entries ({size}).")


def _megabytes(size: int) -> str:
    return f"{size / 1e6:,.1f} MB"
