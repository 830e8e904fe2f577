"""Write a file so that a reader finds the old one or the new one, never a part."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from stream_cred.errors import InputError

_NAME_KEPT = 50  # characters of a file's name in its draft's, since names have a limit


def check_writable(path: Path) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file to write.")
    if not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: there is no folder {path.parent}. Create it first.")
    if path.exists() and not os.access(path, os.W_OK):
        raise InputError(f"Cannot write {path}: it is read-only.")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write, which takes the place of `path` when the block ends well."""
    check_writable(path)
    if path.exists() and not path.is_file():  # a pipe or a device cannot be replaced
        yield path
        return
    path = path.resolve()  # write through a link, and keep it
    draft = path.with_name(f".{secrets.token_hex(4)}.{path.name[-_NAME_KEPT:]}")
    try:
        draft.touch(exist_ok=False)
    except OSError as error:  # name the user's file, and not the draft
        raise OSError(error.errno, error.strerror, str(path)) from None
    try:
        if path.exists():
            draft.chmod(path.stat().st_mode)
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
