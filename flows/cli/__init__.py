"""The command line. Commands import what they need when they run, so that `--help` answers at once."""

import sys
from typing import Annotated

import typer

import hdiv
from hdiv.errors import PLAIN_ERRORS, InputError
from hdiv.flows.cli import fitting, pipeline, upkeep
from hdiv.flows.console import explanation, show_warnings, tune_own_process

app = typer.Typer(
    name="hdiv",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_COMMANDS = (
    fitting.fit,
    fitting.series,
    fitting.compare,
    pipeline.run,
    pipeline.audit,
    pipeline.demo,
    pipeline.simulate,
    pipeline.schedule,
    upkeep.history,
)
for command in _COMMANDS:
    app.command()(command)
app.add_typer(upkeep.cache, name="cache")


def _print_version(asked: bool) -> None:
    if asked:
        print(f"hdiv {hdiv.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Confidence intervals for high-dimensional instrumental-variable models."""


def main() -> None:
    """Bad input exits with 2, and a fault of the machine with 1. Neither prints a traceback."""
    tune_own_process()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    show_warnings()
    try:
        app()
    except PLAIN_ERRORS as error:
        print(f"Error: {explanation(error)}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
