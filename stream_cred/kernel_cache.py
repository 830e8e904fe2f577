"""numba's cache on disk, with three changes.

It loads a kernel without first loading the compiler, which takes half a second. And it notices
a change to any file whose code a kernel uses, where numba watches the kernel's own file alone.
It also names each file for its content: numba numbers them, so two processes that compile at
once can each store a different kernel under one number.
"""

import contextlib
import hashlib
import sys
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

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
            dispatcher._cache = _Cache(dispatcher.py_func)  # type: ignore[attr-defined]
    return dispatcher


@cache
def _fingerprint(module: str) -> str:
    """A hash of a module, and of those from which it has kernels, directly or not."""
    found, waiting = {module}, [module]
    while waiting:
        for value in list(vars(sys.modules[waiting.pop()]).values()):
            home = value.__name__ if isinstance(value, ModuleType) else ""
            home = value.py_func.__module__ if isinstance(value, Dispatcher) else home
            if home.startswith("stream_cred.") and home not in found:
                found.add(home)
                waiting.append(home)
    sources = (Path(str(sys.modules[name].__file__)).read_bytes() for name in sorted(found))
    values = (item for name in sorted(found) for item in vars(sys.modules[name]).items())
    constants = [item for item in values if type(item[1]) in (int, float)]  # from any module
    return hashlib.sha256(b"".join(sources) + repr(constants).encode()).hexdigest()
