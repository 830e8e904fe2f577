"""The files that a name, a glob or a folder stands for."""

import glob
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from os import PathLike
from pathlib import Path

from stream_cred.errors import InputError, printable
from stream_cred.files.stream import STANDARD_INPUT


def expand(names: Iterable[str | PathLike[str]]) -> list[Path]:
    """Each file once, in the order given, and by name within a glob or a folder."""
    files = [file for name in names for file in _files(Path(name))]
    seen: dict[object, int] = {}
    for place, path in enumerate(files):
        if (first := seen.setdefault(_identity(path), place)) != place:
            also = "" if files[first] == path else f" (also as {_shown(files[first])})"
            raise InputError(
                f"{_shown(path)} is given twice{also}, which would count its rows twice."
            )
    return files


def files_behind(names: Iterable[Path | None]) -> set[Path]:
    """The resolved path of all that these inputs stand for, which no output may replace."""
    given = [name for name in names if name and name != STANDARD_INPUT]
    return {path.resolve() for name in given for path in [name, *_files(name)]}


def _shown(path: Path) -> str:
    return printable(str(path))


def _identity(path: Path) -> object:
    if path != STANDARD_INPUT:
        with suppress(OSError):  # opening the file says what is wrong with it
            status = path.stat()
            if status.st_ino:
                return status.st_dev, status.st_ino
    return path


def _files(path: Path) -> list[Path]:
    if path == STANDARD_INPUT:
        return [path]
    if os.path.lexists(path) or not re.search(r"[*?[]", str(path)):
        return _parts(path) if os.path.isdir(path) else [path]  # noqa: PTH112
    found = map(Path, glob.glob(str(path), recursive=True))  # noqa: PTH207
    # Beside a workbook that is open lies a lock file, and beside a data set its markers.
    matches = _in_order(p for p in found if not p.name.startswith("~$") and p.name != "_SUCCESS")
    if path.name == "**":  # which has matched the files in each folder as well
        matches = [match for match in matches if not match.is_dir()]
    if not matches:
        raise InputError(f"No file matches {_shown(path)}.")
    return [file for match in matches for file in _files(match)]


def _parts(folder: Path) -> list[Path]:
    """A data set's Parquet files. Its bookkeeping is in names that start with _ or a dot."""
    try:
        parts = _in_order(_walk(folder, frozenset()))
        for part in parts:
            if not _is_parquet(part):
                raise InputError(
                    f"A folder is read as Parquet, and {_shown(part)} is not. "
                    f"Pick the files with a glob, such as '{_shown(folder / '*')}{part.suffix}'."
                )
    except OSError as error:
        raise InputError(f"Cannot read {error.filename}: {error.strerror}.") from None
    if not parts:
        raise InputError(f"The folder {_shown(folder)} holds no Parquet file.")
    return parts


def _walk(folder: Path, above: frozenset[Path]) -> Iterable[Path]:
    if (place := folder.resolve()) in above:
        raise InputError(f"{_shown(folder)} links back to a folder above it. Remove the link.")
    for path in folder.iterdir():
        if path.name in ("_delta_log", ".hoodie"):
            raise InputError(
                f"{_shown(folder)} is a versioned table, whose files also hold rows that were "
                "deleted or replaced. Export it as plain Parquet."
            )
        if path.name.startswith(".") or (path.name.startswith("_") and "=" not in path.name):
            continue
        yield from _walk(path, above | {place}) if path.is_dir() else [path]


def _is_parquet(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def _in_order(paths: Iterable[Path]) -> list[Path]:
    """With part-2 before part-10, since events without times are folded as they arrive."""
    return sorted(paths, key=lambda p: (re.sub(r"\d+", lambda n: n[0].zfill(24), str(p)), p))
