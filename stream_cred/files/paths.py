"""The files that a name, a glob or a folder stands for."""

import glob
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from os import PathLike
from pathlib import Path

from stream_cred.errors import InputError, printable
from stream_cred.files import signatures
from stream_cred.files.stream import STANDARD_INPUT

_WILDCARD = re.compile(r"[*?[]")
_VERSION_FOLDERS = ("_delta_log", ".hoodie")  # of Delta Lake and of Hudi
_SORT_DIGITS = 24  # to which a number in a name is padded: more than a time in nanoseconds has


def expand(names: Iterable[str | PathLike[str]]) -> list[Path]:
    """Each file once, in the order given, and by name within a glob or a folder."""
    files = [file for name in names for file in _files(Path(name))]
    seen: dict[object, Path] = {}
    for path in files:
        identity = _identity(path)
        if identity in seen:
            raise _named_twice(path, seen[identity])
        seen[identity] = path
    return files


def files_behind(names: Iterable[Path | None]) -> set[Path]:
    """The resolved path of all that these inputs stand for, which no output may replace."""
    paths: list[Path] = []
    for name in names:
        if name and name != STANDARD_INPUT:
            paths += [name, *_files(name)]
    return {path.resolve() for path in paths}


def _named_twice(path: Path, earlier: Path) -> InputError:
    also = "" if earlier == path else f" (also as {_text(earlier)})"
    return InputError(f"{_text(path)} is given twice{also}, which would count its rows twice.")


def _text(path: Path) -> str:
    return printable(str(path))


def _identity(path: Path) -> object:
    """What two names of one file have in common: its device and inode, where it has them."""
    if path != STANDARD_INPUT:
        with suppress(OSError):  # opening the file says what is wrong with it
            status = path.stat()
            if status.st_ino:
                return status.st_dev, status.st_ino
    return path


def _files(path: Path) -> list[Path]:
    if path == STANDARD_INPUT:
        return [path]
    if _WILDCARD.search(str(path)) and not os.path.lexists(path):
        return [file for match in _glob(path) for file in _files(match)]
    if os.path.isdir(path):  # noqa: PTH112
        return _parquet_parts(path)
    return [path]


def _glob(pattern: Path) -> list[Path]:
    found = map(Path, glob.glob(str(pattern), recursive=True))  # noqa: PTH207
    matches = _in_order(path for path in found if not _is_marker(path))
    if pattern.name == "**":  # which has matched the files in each folder as well
        matches = [match for match in matches if not match.is_dir()]
    if not matches:
        raise InputError(f"No file matches {_text(pattern)}.")
    return matches


def _is_marker(path: Path) -> bool:
    """Whether it is the lock file of an open workbook, or the mark of a finished data set."""
    return path.name.startswith("~$") or path.name == "_SUCCESS"


def _parquet_parts(folder: Path) -> list[Path]:
    """The files of a folder that holds a Parquet data set."""
    try:
        parts = _in_order(_walk(folder, frozenset()))
        for part in parts:
            if not _is_parquet(part):
                raise InputError(
                    f"A folder is read as Parquet, and {_text(part)} is not. "
                    f"Pick the files with a glob, such as '{_text(folder / '*')}{part.suffix}'."
                )
    except OSError as error:
        raise InputError(f"Cannot read {error.filename}: {error.strerror}.") from None
    if not parts:
        raise InputError(f"The folder {_text(folder)} holds no Parquet file.")
    return parts


def _walk(folder: Path, folders_above: frozenset[Path]) -> Iterable[Path]:
    resolved = folder.resolve()
    if resolved in folders_above:
        raise InputError(f"{_text(folder)} links back to a folder above it. Remove the link.")
    for path in folder.iterdir():
        if path.name in _VERSION_FOLDERS:
            raise InputError(
                f"{_text(folder)} is a versioned table, whose files also hold rows that were "
                "deleted or replaced. Export it as plain Parquet."
            )
        if _is_bookkeeping(path.name):
            continue
        if path.is_dir():
            yield from _walk(path, folders_above | {resolved})
        else:
            yield path


def _is_bookkeeping(name: str) -> bool:
    """Such names start with a dot or _, but so may a partition's, as in _year=2024."""
    return name.startswith(".") or (name.startswith("_") and "=" not in name)


def _is_parquet(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(signatures.LENGTH) == signatures.PARQUET


def _in_order(paths: Iterable[Path]) -> list[Path]:
    """With part-2 before part-10, since events without times are folded as they arrive."""
    return sorted(paths, key=lambda path: (_with_padded_numbers(path), path))


def _with_padded_numbers(path: Path) -> str:
    return re.sub(r"\d+", lambda number: number.group().zfill(_SORT_DIGITS), str(path))
