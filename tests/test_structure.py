"""Rules on the source that the import linter cannot state."""

import ast
import pkgutil
import re
from collections import defaultdict
from pathlib import Path

from hdiv.methods.registry import METHODS

ROOT = Path(__file__).parents[1]
SOURCE = {
    path.relative_to(ROOT).as_posix(): ast.parse(path.read_text(encoding="utf-8"))
    for folder in ("hdiv", "flows", "tasks")
    for path in (ROOT / folder).rglob("*.py")
}
MAY_KNOW_METHODS = ("hdiv/methods/", "hdiv/fitting/migrations.py")
"""A migration describes the methods of an earlier release, which today's registry need not have."""


def method_names_compared(tree):
    tests = (node for node in ast.walk(tree) if isinstance(node, ast.Compare | ast.MatchValue))
    parts = (part for test in tests for part in ast.walk(test))
    return [part.value for part in parts if isinstance(part, ast.Constant) and part.value in METHODS]


def test_no_two_classes_share_a_name():
    files = defaultdict(list)
    for path, tree in SOURCE.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ClassDef):
                files[node.name].append(path)
    assert files["Result"] == ["hdiv/fitting/result.py"]
    assert {name: paths for name, paths in files.items() if len(paths) > 1} == {}


def test_nothing_outside_a_method_compares_with_its_name():
    assert method_names_compared(ast.parse("spec.method in ('ols', 'other')")) == ["ols"]
    outside = (path for path in SOURCE if not path.startswith(MAY_KNOW_METHODS))
    assert [path for path in outside if method_names_compared(SOURCE[path])] == []


def test_every_dotted_name_in_a_docstring_exists():
    texts = (node.value for tree in SOURCE.values() for node in ast.walk(tree) if isinstance(node, ast.Constant))
    names = {name for text in texts for name in re.findall(r"`(hdiv(?:\.\w+)+)`", str(text))}
    assert "hdiv.fit" in names
    for name in names:
        pkgutil.resolve_name(name)
