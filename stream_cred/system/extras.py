"""The libraries that are installed only with an extra."""

from importlib.util import find_spec

from stream_cred.errors import InputError


def require(extra: str, work: str, *libraries: str) -> None:
    """Refuse the work, with the install command, unless all its libraries are there."""
    for name in libraries:
        if find_spec(name) is None:
            raise InputError(
                f"{work} needs {name}, which is not installed. "
                f'In the folder of stream-cred, run: pip install ".[{extra}]"'
            )
