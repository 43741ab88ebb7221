"""docs/reference.md against the code: every public name, setting and flag. test_warnings.py checks its warnings."""

import doctest
import inspect
import pkgutil
import re
from dataclasses import fields
from importlib import import_module
from pathlib import Path

import pytest
from typer.main import get_command

import hdiv
from hdiv.flows.cli import app
from hdiv.inference.diagnostics import Diagnostics
from hdiv.methods.registry import METHODS
from hdiv.report.rows import every_row
from hdiv.report.style import TableStyle
from hdiv.settings import Requests, Settings

ROOT = Path(__file__).parents[1]
REFERENCE = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")


def section(title):
    return re.search(rf"^## {title}\n(.*?)(?=^## |\Z)", REFERENCE, re.DOTALL | re.MULTILINE)[1]


def quoted(text):
    """The names that begin the page's code spans."""
    return {re.match(r"[\w.-]*", span.lstrip("["))[0] for span in re.findall(r"`([^`\n]+)`", text)}


def public(record):
    return {name for name in [*dir(record), *(field.name for field in fields(record))] if not name.startswith("_")}


NAMES = sorted(name for name in quoted(section("Python")) if name.startswith("hdiv."))
METHODS_OF_RESULT = [
    f"hdiv.Result.{n}" for n in sorted(public(hdiv.Result)) if inspect.isfunction(getattr(hdiv.Result, n, None))
]


def test_every_public_name_is_listed():
    assert {f"hdiv.{name}" for name in hdiv.__all__} <= set(NAMES)
    for_own_use = {"record"}
    assert (public(hdiv.Result) | public(Diagnostics)) - quoted(section("Results")) <= for_own_use


@pytest.mark.parametrize("name", NAMES + METHODS_OF_RESULT)
def test_a_public_name_says_what_it_returns_and_has_an_example(name):
    found = pkgutil.resolve_name(name)
    if callable(found):
        assert "Returns" in inspect.getdoc(found) or inspect.isclass(found)
        assert ">>>" in inspect.getdoc(found)


# The examples of the flows need a Prefect server, so tests/flows runs those.
WITH_EXAMPLES = [path for path in sorted(ROOT.glob("hdiv/**/*.py")) if ">>>" in path.read_text(encoding="utf-8")]


@pytest.mark.parametrize("name", [".".join(path.relative_to(ROOT).with_suffix("").parts) for path in WITH_EXAMPLES])
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    failed, attempted = doctest.testmod(
        import_module(name), optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    )
    assert attempted > failed == 0


def test_every_setting_and_method_is_listed():
    assert {*Settings.names(), *hdiv.Tuning.names(), *METHODS} <= quoted(section("Settings"))
    assert {*Requests.names(), *TableStyle.names()} <= quoted(section("Study files"))
    assert {*every_row(), *TableStyle.names()} <= quoted((ROOT / "docs" / "tables.md").read_text(encoding="utf-8"))


def test_every_command_and_flag_is_listed():
    settings = {f"--{name.replace('_', '-')}" for name in quoted(section("Settings"))} | {"--no-cache"}
    commands = get_command(app).commands
    commands = {name: command for name, command in commands.items() if not hasattr(command, "commands")} | {
        f"{name} {inner}": command
        for name, group in commands.items()
        for inner, command in getattr(group, "commands", {}).items()
    }
    for name, command in commands.items():
        (row,) = [line for line in section("Commands").splitlines() if line.startswith(f"| `hdiv {name}")]
        flags = {flag.opts[0] for flag in command.params if flag.opts[0].startswith("--") and not flag.hidden}
        assert flags - settings - quoted(row) == set(), name
