"""Options that are tied to one file of a run, as in --ignore claims.csv:exposure."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from stream_cred.errors import InputError, quoted
from stream_cred.events.naming import Naming


def namings_for(paths: Sequence[Path], naming: Naming) -> list[Naming]:
    """Each file's own. A column or a time format that is tied to it replaces the general ones."""
    given = [*naming.ignore, *naming.time_formats, *naming.missing, *naming.where]
    given += [column for columns in naming.columns.values() for column in columns]
    ties = {text: tie for text in given if (tie := _tie(text, paths))}
    for mark in {*naming.missing, *naming.time_formats} - ties.keys():  # no column can vouch for it
        if named := re.match(r"(.+\.[a-z]{3,7}):", mark):
            raise InputError(
                f"{quoted(mark)} is for a file, and no log is named {quoted(named[1])}."
            )

    def of(path: Path) -> Naming:
        def tied(texts: Sequence[str]) -> list[str]:
            return [ties[text][1] for text in texts if text in ties and path in ties[text][0]]

        def general(texts: Sequence[str]) -> list[str]:
            return [text for text in texts if text not in ties]

        columns = {name: tied(held) or general(held) for name, held in naming.columns.items()}
        return replace(
            naming,
            columns={name: held for name, held in columns.items() if held},
            ignore=general(naming.ignore) + tied(naming.ignore),
            time_formats=general(naming.time_formats) + tied(naming.time_formats),
            missing=general(naming.missing) + tied(naming.missing),
            where=general(naming.where) + tied(naming.where),
        )

    return [*map(of, paths)] if ties else [naming] * len(paths)


def _tie(text: str, paths: Sequence[Path]) -> tuple[set[Path], str] | None:
    """The files that the text names before a colon, and the rest of it. A colon may also belong to
    a path, a column or a time format, so only a name of some file of the run makes a tie.
    """
    for colon in (place for place, mark in enumerate(text) if mark == ":" and place):
        if named := {path for path in paths if _is_named(path, text[:colon])}:
            return named, text[colon + 1 :]
    return None


def _is_named(path: Path, name: str) -> bool:
    """By its own name, a path, a glob, or a folder that it was found in."""
    if "\0" in name or not Path(name).parts:
        return False
    return path.match(name) or Path(name) in path.parents or Path(name).resolve() == path.resolve()
