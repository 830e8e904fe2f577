"""A cache of compiled kernels on disk. It takes the place of numba's, and differs in these ways:

- It loads a kernel without first loading the compiler, which takes half a second.
- It notices a change to any code or constant that a kernel uses, and to the compile options.
  numba watches only the kernel's own file.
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

_CHECKSUM_BYTES = 4  # a CRC-32 starts each file
_DIGEST_LENGTH = 20  # hex digits in a file's name: 80 bits, so that no two kernels share a name


def cached(dispatcher: Any) -> Any:
    """Make a numba dispatcher keep its machine code in this cache."""
    dispatcher._cache = _Cache(dispatcher.py_func)  # noqa: SLF001
    return dispatcher


class _Cache(caching.NullCache):  # type: ignore[misc]
    """The files of one kernel, which has one for each set of argument types."""

    def __init__(self, function: Any) -> None:
        self._function = function

    @property
    def cache_path(self) -> str:
        return str(self._folders[0])

    @property
    def _folders(self) -> list[Path]:
        """The folders that numba would try: NUMBA_CACHE_DIR, the package's, and the user's."""
        locators = [caching.InTreeCacheLocator, caching.UserWideCacheLocator]
        if numba.config.CACHE_DIR:
            locators.insert(0, caching.UserProvidedCacheLocator)
        source = self._function.__code__.co_filename
        return [Path(locator(self._function, source).get_cache_path()) for locator in locators]

    def _file_name(self, signature: Any, codegen: Any) -> str:
        module = self._function.__module__
        processor = codegen.magic_tuple()
        key = (numba.__version__, sys.version, processor, _fingerprint(module), signature)
        digest = hashlib.sha256(repr(key).encode()).hexdigest()[:_DIGEST_LENGTH]
        short_module = module.rpartition(".")[2]
        return f"{short_module}.{self._function.__name__}.{digest}.nbc"

    def load_overload(self, signature: Any, context: Any) -> Any:
        name = self._file_name(signature, context.codegen())
        for folder in self._folders:
            content = _read_checked(folder / name)
            if not content:
                continue
            stored_signature, payload = pickle.loads(content)
            if stored_signature == signature:
                return compiler.CompileResult._rebuild(context, *payload)  # noqa: SLF001
        _say_compiling()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:  # its code holds addresses of this process
            return
        content = serialize.dumps((signature, result._reduce()))  # noqa: SLF001
        for folder in self._folders:
            with contextlib.suppress(OSError):  # with no folder to write to, each start compiles
                folder.mkdir(parents=True, exist_ok=True)
                # Another process may read the file half written, and the checksum will show that.
                path = folder / self._file_name(signature, result.codegen)
                path.write_bytes(_checksum(content) + content)
                return


def _checksum(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(_CHECKSUM_BYTES)


def _read_checked(path: Path) -> bytes | None:
    """A file's content after its checksum, or None if the file is missing or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    content = stored[_CHECKSUM_BYTES:]
    if stored[:_CHECKSUM_BYTES] != _checksum(content):
        return None
    return content


@cache  # so that a process says it once
def _say_compiling() -> None:
    logging.getLogger("stream_cred").warning(
        "stream-cred is compiling its kernels, which can take a minute. Later runs load them."
    )


@cache
def _fingerprint(module_name: str) -> str:
    """A hash of all that can end up in the machine code of a module's kernels.

    That is the source of this folder and of the modules that it takes code from, and the constants
    that those modules hold.
    """
    paths = sorted(Path(__file__).parent.glob("*.py"))
    constants = []
    for name in sorted(_code_sources(module_name)):
        module = sys.modules[name]
        paths.append(Path(str(module.__file__)))
        constants += _constants_of(module)
    sources = b"".join(path.read_bytes() for path in paths)
    return hashlib.sha256(sources + repr(constants).encode()).hexdigest()


def _code_sources(module_name: str) -> set[str]:
    """The module, and those of the package that it takes code from, directly or not."""
    found = {module_name}
    waiting = [module_name]
    while waiting:
        module = sys.modules[waiting.pop()]
        for value in list(vars(module).values()):
            origin = _origin(value)
            if origin.startswith("stream_cred.") and origin not in found:
                found.add(origin)
                waiting.append(origin)
    return found


def _origin(value: Any) -> str:
    """The module that defines a global, if that is a module, a kernel or a named tuple's class."""
    if isinstance(value, ModuleType):
        return value.__name__
    if isinstance(value, Dispatcher):
        return value.py_func.__module__
    if isinstance(value, type) and issubclass(value, tuple):
        return value.__module__
    return ""


def _constants_of(module: ModuleType) -> list[tuple[str, Any]]:
    constants = []
    for name, value in vars(module).items():
        if name.startswith("__") or not _is_constant(value):
            continue
        if isinstance(value, np.ndarray):
            value = value.tolist()  # an array's repr rounds its numbers and leaves some out
        constants.append((name, value))
    return constants


def _is_constant(value: Any) -> bool:
    """Whether numba would freeze this global into a kernel, wherever it was imported from."""
    if isinstance(value, tuple):
        return all(map(_is_constant, value))
    return isinstance(value, int | float | str | bytes | np.generic | np.ndarray | np.dtype)
