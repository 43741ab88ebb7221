"""The benchmarks take too long to run here, and need other libraries. But what they import from hdiv must exist."""

import ast
import pkgutil
from pathlib import Path

import pytest

SCRIPTS = sorted(Path(__file__).parents[1].glob("benchmarks/*.py"))
IMPORTED = {
    f"{node.module}.{alias.name}"
    for script in SCRIPTS
    for node in ast.walk(ast.parse(script.read_text(encoding="utf-8")))
    if isinstance(node, ast.ImportFrom) and node.module.partition(".")[0] == "hdiv"
    for alias in node.names
}


@pytest.mark.parametrize("name", sorted(IMPORTED))
def test_what_a_benchmark_imports_exists(name):
    pkgutil.resolve_name(name)
