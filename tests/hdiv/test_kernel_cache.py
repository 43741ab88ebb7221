import ast
import importlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import hdiv
from hdiv.linalg.compiled import kernel_sources

CALLEE = "from hdiv.linalg.compiled import kernel\n\n@kernel\ndef number():\n    return {}\n"
CALLER = """
from hdiv.elsewhere.callee import number
from hdiv.linalg import SPANNED_BELOW
from hdiv.linalg.compiled import kernel

@kernel
def twice():
    return 2 * number() + round(SPANNED_BELOW)
"""


@pytest.fixture
def install(tmp_path):
    """A copy of the solver, with a kernel that calls one in another folder."""
    package = tmp_path / "hdiv"
    shutil.copytree(Path(hdiv.__file__).with_name("linalg"), package / "linalg", ignore=shutil.ignore_patterns("__py*"))
    (package / "__init__.py").touch()
    (package / "elsewhere").mkdir()
    (package / "elsewhere" / "callee.py").write_text(CALLEE.format(1))
    (package / "linalg" / "caller.py").write_text(CALLER)
    return package


def run(package, **environment):
    inherited = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    command = [sys.executable, "-B", "-c", "from hdiv.linalg.caller import twice; print(twice())"]
    done = subprocess.run(command, cwd=package.parent, env=inherited | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return int(done.stdout), done.stderr


def test_a_change_in_any_kernel_or_constant_recompiles_its_callers(install):
    value, said = run(install)
    assert (value, said.count("compiling")) == (2, 1)
    assert run(install) == (2, "")
    (install / "elsewhere" / "callee.py").write_text(CALLEE.format(3))
    assert run(install)[0] == 6
    with (install / "linalg" / "__init__.py").open("a") as constants:
        constants.write("SPANNED_BELOW = 10.0\n")
    assert run(install)[0] == 16


def test_kernels_run_where_nothing_can_be_written(install):
    # Permissions do not bind root, but nobody can make a folder inside a file.
    blocked = install / "linalg" / "__pycache__"
    blocked.touch()
    nowhere = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked / "folder"))
    value, said = run(install, **nowhere)
    assert value == 2
    assert "set NUMBA_CACHE_DIR" in said

    chosen = install.parent / "chosen"
    run(install, **nowhere | {"NUMBA_CACHE_DIR": str(chosen)})
    assert list(chosen.rglob("caller.twice*.nbc"))


@pytest.mark.long_drill
def test_a_damaged_file_is_compiled_again_and_repaired(install):
    run(install)
    (index,), (code,) = (list(install.rglob(f"caller.twice*.{suffix}")) for suffix in ("nbi", "nbc"))

    def flipped(content):
        """One bit, deep within the file."""
        place = len(content) // 4
        return content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :]

    for path, damage in [(index, lambda content: content[:40]), (code, lambda content: b""), (code, flipped)]:
        path.write_bytes(damage(path.read_bytes()))
        value, said = run(install)
        assert (value, said.count("compiling")) == (2, 1)
        assert run(install) == (2, "")


def test_all_that_kernels_take_from_hdiv_is_in_the_key():
    root = Path(hdiv.__file__).parents[1]
    sources = kernel_sources()
    checked = 0
    for path in sources:
        tree = ast.parse(path.read_text("utf-8"))
        kernels = [node for node in tree.body if "@kernel" in ast.unparse(node) and isinstance(node, ast.FunctionDef)]
        used = {node.id for f in kernels for line in f.body for node in ast.walk(line) if isinstance(node, ast.Name)}
        for node in tree.body:
            # Exceptions are looked up by name when they are raised.
            is_ours = isinstance(node, ast.ImportFrom) and node.module.startswith("hdiv")
            if is_ours and node.module != "hdiv.errors" and used & {alias.name for alias in node.names}:
                assert Path(importlib.import_module(node.module).__file__) in sources, path.relative_to(root)
                checked += 1
    assert checked > 5
