"""numba's cache on disk, with three changes.

- It loads a kernel without first loading the compiler, which takes half a second.
- It notices a change to any code or constant that a kernel uses, and to the compile options.
  numba watches the kernel's own file alone.
- It names each file for its content. numba numbers them, so two processes that compile at once
  can each store a different kernel under one number.
"""

import contextlib
import hashlib
import sys
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.dispatcher import Dispatcher


class _Files(IndexDataCacheFile):  # type: ignore[misc]
    def save(self, key: Any, data: Any) -> None:
        name = self._data_name(int(hashlib.sha256(repr(key).encode()).hexdigest()[:12], 16))
        self._save_data(name, data)
        self._save_index(self._load_index() | {key: name})


class _Cache(FunctionCache):  # type: ignore[misc]
    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file.__class__ = _Files

    def load_overload(self, signature: Any, context: Any) -> Any:
        with contextlib.suppress(OSError):
            return self._load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with contextlib.suppress(OSError):  # a full disk costs time at the next start, no more
            super().save_overload(signature, result)

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return *super()._index_key(signature, codegen), _fingerprint(self._py_func.__module__)


def cached(dispatcher: Any) -> Any:
    if isinstance(dispatcher, Dispatcher):
        with contextlib.suppress(RuntimeError):  # no folder can be written: compile at each start
            dispatcher._cache = _Cache(dispatcher.py_func)  # type: ignore[attr-defined]  # noqa: SLF001
    return dispatcher


@cache
def _fingerprint(module: str) -> str:
    """A hash of all that can end up in the machine code of a module's kernels: the sources of this
    folder and of the modules it takes code from, and the constants that those modules hold.
    """
    modules = [sys.modules[name] for name in sorted(_code_sources(module))]
    paths = [*sorted(Path(__file__).parent.glob("*.py")), *(Path(str(m.__file__)) for m in modules)]
    constants = [
        (name, value.tolist() if isinstance(value, np.ndarray) else value)
        for each in modules
        for name, value in vars(each).items()
        if _is_constant(value) and not name.startswith("__")
    ]
    sources = b"".join(path.read_bytes() for path in paths)
    return hashlib.sha256(sources + repr(constants).encode()).hexdigest()


def _code_sources(module: str) -> set[str]:
    """The module, and those whose kernels or named tuples it imports, directly or not."""
    found, waiting = {module}, [module]
    while waiting:
        for origin in map(_origin, list(vars(sys.modules[waiting.pop()]).values())):
            if origin.startswith("stream_cred.") and origin not in found:
                found.add(origin)
                waiting.append(origin)
    return found


def _origin(value: Any) -> str:
    if isinstance(value, ModuleType):
        return value.__name__
    if isinstance(value, Dispatcher):
        return value.py_func.__module__
    return value.__module__ if isinstance(value, type) and issubclass(value, tuple) else ""


def _is_constant(value: Any) -> bool:
    """Whether numba would freeze this global into a kernel, wherever it was imported from."""
    if isinstance(value, tuple):
        return all(map(_is_constant, value))
    return isinstance(value, int | float | str | bytes | np.generic | np.ndarray | np.dtype)
