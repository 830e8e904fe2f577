"""Options that are tied to one file of a run, as claims.csv:exposure is to claims.csv."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from stream_cred.errors import InputError, quoted
from stream_cred.events.naming import Naming

_LOOKS_TIED = re.compile(r"(?P<file>.+\.[a-z]{3,7}):")


class _Tie(NamedTuple):
    paths: set[Path]  # the files that are named before the colon
    value: str  # what follows it


def namings_for(paths: Sequence[Path], naming: Naming) -> list[Naming]:
    """The naming of each file: the general options, and those that are tied to it."""
    texts = [*naming.ignore, *naming.time_formats, *naming.missing, *naming.where]
    for columns in naming.columns.values():
        texts += columns
    ties: dict[str, _Tie] = {}
    for text in texts:
        tie = _find_tie(text, paths)
        if tie:
            ties[text] = tie
    _check_file_names(naming, ties)
    if not ties:
        return [naming] * len(paths)
    return [_naming_of(path, naming, ties) for path in paths]


def _find_tie(text: str, paths: Sequence[Path]) -> _Tie | None:
    """The tie that an option's text makes, if any.

    A colon may also belong to a path, a column or a time format. So only one that follows the name
    of some file of the run makes a tie.
    """
    for place in range(1, len(text)):
        if text[place] == ":":
            named = {path for path in paths if _is_named(path, text[:place])}
            if named:
                return _Tie(named, text[place + 1 :])
    return None


def _is_named(path: Path, name: str) -> bool:
    """Whether `name` is the file's name or path, a glob for it, or a folder that it lies in."""
    if "\0" in name or not Path(name).parts:
        return False
    return path.match(name) or Path(name) in path.parents or Path(name).resolve() == path.resolve()


def _check_file_names(naming: Naming, ties: Mapping[str, _Tie]) -> None:
    """Refuse a mark or a time format that is tied to no file of the run.

    The other options name columns, so a wrong name of a file shows as a column that is missing.
    """
    for text in (*naming.missing, *naming.time_formats):
        if text not in ties and (match := _LOOKS_TIED.match(text)):
            raise InputError(
                f"{quoted(text)} is for a file, and no log is named {quoted(match['file'])}."
            )


def _naming_of(path: Path, naming: Naming, ties: Mapping[str, _Tie]) -> Naming:
    """One file's naming. A column or a time format that is tied to it replaces the general ones."""

    def tied(texts: Sequence[str]) -> list[str]:
        return [ties[text].value for text in texts if text in ties and path in ties[text].paths]

    def general(texts: Sequence[str]) -> list[str]:
        return [text for text in texts if text not in ties]

    columns = {}
    for field, texts in naming.columns.items():
        names = tied(texts) or general(texts)
        if names:
            columns[field] = names
    return replace(
        naming,
        columns=columns,
        ignore=general(naming.ignore) + tied(naming.ignore),
        time_formats=general(naming.time_formats) + tied(naming.time_formats),  # the last holds
        missing=general(naming.missing) + tied(naming.missing),
        where=general(naming.where) + tied(naming.where),
    )
