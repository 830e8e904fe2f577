"""numba's cache on disk, with two changes.

It loads a kernel without first loading the compiler, which takes half a second. And it notices
a change to any file whose code a kernel uses, where numba watches the kernel's own file alone.
"""

import contextlib
import hashlib
import sys
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from numba.core.caching import FunctionCache
from numba.core.dispatcher import Dispatcher


class _Cache(FunctionCache):  # type: ignore[misc]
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
            dispatcher._cache = _Cache(dispatcher.py_func)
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
    return hashlib.sha256(b"".join(sources)).hexdigest()
