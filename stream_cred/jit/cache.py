"""numba's cache on disk, with these changes.

- It loads a kernel without first loading the compiler, which takes half a second.
- It notices a change to any code or constant that a kernel uses, and to the compile options.
  numba watches the kernel's own file alone.
- It names each file for its content, and needs no index. numba numbers them, so two processes that
  compile at once can each store a different kernel under one number.
- It reads from folders that it cannot write, such as those of an image that another user built.
- It compiles again where a file is damaged, and says when it compiles.
"""

import contextlib
import hashlib
import logging
import pickle
import sys
import zlib
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
import numpy as np
from numba.core import caching, compiler, serialize
from numba.core.dispatcher import Dispatcher


class _Cache(caching.NullCache):  # type: ignore[misc]
    def __init__(self, function: Any) -> None:
        self._function = function

    @property
    def cache_path(self) -> str:
        return str(self._folders[0])

    @property
    def _folders(self) -> list[Path]:
        """Those that numba would choose among: NUMBA_CACHE_DIR, the package's, and the user's."""
        kinds = [caching.UserProvidedCacheLocator] * bool(numba.config.CACHE_DIR)
        kinds += [caching.InTreeCacheLocator, caching.UserWideCacheLocator]
        source = self._function.__code__.co_filename
        return [Path(kind(self._function, source).get_cache_path()) for kind in kinds]

    def _name(self, signature: Any, codegen: Any) -> str:
        module, name = self._function.__module__, self._function.__name__
        key = (numba.__version__, sys.version, codegen.magic_tuple(), _fingerprint(module))
        digest = hashlib.sha256(repr((*key, signature)).encode()).hexdigest()
        return f"{module.rpartition('.')[2]}.{name}.{digest[:20]}.nbc"

    def load_overload(self, signature: Any, context: Any) -> Any:
        name = self._name(signature, context.codegen())
        for folder in self._folders:
            with contextlib.suppress(OSError):
                content = (folder / name).read_bytes()
                if content[4:] and content[:4] == _checksum(content[4:]):
                    stored_for, payload = pickle.loads(content[4:])
                    if stored_for == signature:
                        return compiler.CompileResult._rebuild(context, *payload)  # noqa: SLF001
        _say_compiling()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:  # its code holds addresses of this process
            return
        content = serialize.dumps((signature, result._reduce()))  # noqa: SLF001
        for folder in self._folders:
            with contextlib.suppress(OSError):  # with none to write to, each start compiles
                folder.mkdir(parents=True, exist_ok=True)
                # Another process may read it half written, and will then know it by its checksum.
                path = folder / self._name(signature, result.codegen)
                path.write_bytes(_checksum(content) + content)
                return


def _checksum(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(4)


@cache
def _say_compiling() -> None:
    logging.getLogger("stream_cred").warning(
        "stream-cred is compiling its kernels, which can take a minute. Later runs load them."
    )


def cached(dispatcher: Any) -> Any:
    dispatcher._cache = _Cache(dispatcher.py_func)  # noqa: SLF001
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
