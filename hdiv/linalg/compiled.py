"""How every kernel is compiled, and where it is kept between runs.

numba's own cache watches only the file of the function that was called. That function holds a copy of every kernel
that it calls, so after an upgrade it could go on running old code. Here the folder is named for all kernel sources.

A first fit waits for the compiler, so kernels are written to compile quickly:

- They are plain loops. Each NumPy function, array expression or slice assignment adds up to seconds.
- Python allocates their arrays where it can.
- Calls nest only a few deep, since each caller optimises its own copy of all that it calls.
"""

import hashlib
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

import numba
from numba import njit
from numba.core.caching import CompileResultCacheImpl, FunctionCache, IndexDataCacheFile, InTreeCacheLocator
from numba.misc.appdirs import AppDirs

_PACKAGE = Path(__file__).parents[1]
_ALWAYS_SOURCES = [_PACKAGE / name for name in ("linalg/__init__.py", "linalg/compiled.py", "lasso/__init__.py")]
_DEFINES_A_KERNEL = re.compile(rb"\n@kernel\b")


def kernel_sources() -> list[Path]:
    """The files that define kernels, and those that decide how they are compiled and stored."""
    files = sorted(_PACKAGE.rglob("*.py"))
    return [path for path in files if path in _ALWAYS_SOURCES or _DEFINES_A_KERNEL.search(path.read_bytes())]


@cache
def cache_folder() -> Path:
    """The first that can be written of NUMBA_CACHE_DIR, the package's __pycache__ and the user's cache for numba.

    If none can, it is the package's, which a read-only image may have filled when it was built.
    """
    digest = hashlib.sha256(numba.__version__.encode())
    for path in kernel_sources():
        digest.update(path.read_bytes())
    name = f"hdiv-kernels-{digest.hexdigest()[:16]}"
    in_package = _PACKAGE / "linalg" / "__pycache__"
    for parent in (numba.config.CACHE_DIR, in_package, AppDirs("numba", appauthor=False).user_cache_dir):  # type: ignore[attr-defined]
        if parent and _can_write(Path(parent, name)):
            return Path(parent, name).absolute()
    return in_package / name


def _can_write(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


@cache
def _announce_once() -> None:
    if _can_write(cache_folder()):
        outlook = "Later runs will not need to."
    else:
        outlook = "To keep the result for later runs, set NUMBA_CACHE_DIR to a folder that can be written."
    print(f"hdiv is compiling its solver, which takes some seconds. {outlook}", file=sys.stderr, flush=True)


class _Locator(InTreeCacheLocator):
    @classmethod
    def from_function(cls, py_func: Any, py_file: str) -> "_Locator":
        return cls(py_func, py_file)

    def get_cache_path(self) -> str:
        return str(cache_folder())

    def get_source_stamp(self) -> str:
        return cache_folder().name


class _Entries(CompileResultCacheImpl):
    _locator_classes = [_Locator]  # noqa: RUF012


class _CheckedFiles(IndexDataCacheFile):
    """Each file ends in its SHA-256, and counts as absent if that is wrong, so that it is written again.

    Catching errors would not do, since garbled machine code can load, and then crash or give wrong numbers.
    """

    def save(self, key: Any, data: Any) -> None:
        super().save(key, (key, data))

    def load(self, key: Any) -> Any:
        # A new index numbers the data files afresh, so it can name one that still holds another signature.
        saved_key, data = super().load(key) or (None, None)
        return data if saved_key == key else None

    def _load_index(self) -> Any:
        return super()._load_index() if _is_whole(self._index_path) else {}

    def _load_data(self, name: str) -> Any:
        return super()._load_data(name) if _is_whole(self._data_path(name)) else None

    @contextmanager
    def _open_for_write(self, filepath: str) -> Iterator[BytesIO]:
        content = BytesIO()
        yield content
        with super()._open_for_write(filepath) as file:
            file.write(content.getvalue() + hashlib.sha256(content.getvalue()).digest())


def _is_whole(path: str) -> bool:
    with suppress(OSError):
        content = Path(path).read_bytes()
        return hashlib.sha256(content[:-32]).digest() == content[-32:]
    return False


class KernelCache(FunctionCache):
    """One kernel's entry in `cache_folder`. A damaged file, or a folder that cannot be used, only costs time."""

    _impl_class = _Entries

    def __init__(self, py_func: Any) -> None:
        super().__init__(py_func)
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, cache_folder().name)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        compiled = None
        with suppress(OSError):
            compiled = super().load_overload(sig, target_context)
        if compiled is None:
            _announce_once()
        return compiled

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(sig, data)


def kernel(
    function: Callable[..., Any] | None = None, *, allocates: bool = True, inner: bool = False, inline: bool = False
) -> Any:
    """Compile a function on its first call, keep it on disk, and run it with the GIL released.

    No fastmath, though it would save a tenth: each caller holds its own optimised copy of a kernel, the first one
    loaded serves all, and so a resumed run would round differently from an unbroken one.

    Args:
        allocates: It creates arrays. Others need no reference counts, whose atomic updates would slow their loops.
        inner: Only kernels call it, so it needs no entry from Python, which can take longer to compile than its body.
        inline: It is called so often that passing its arguments would cost more than copying its code.
    """
    if function is None:
        return partial(kernel, allocates=allocates, inner=inner, inline=inline)
    options: dict[str, Any] = {
        "_nrt": allocates,
        "no_cpython_wrapper": inner,
        "no_cfunc_wrapper": True,
        "forceinline": inline,
    }
    compiled: Any = njit(function, nogil=True, error_model="numpy", **options)
    compiled._cache = KernelCache(function)
    return compiled
