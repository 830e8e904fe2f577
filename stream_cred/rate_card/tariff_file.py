"""Read a tariff file as JSON, within limits that keep a huge file from exhausting the memory."""

from os import PathLike
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from stream_cred.errors import InputError
from stream_cred.events.json_objects import parse_object
from stream_cred.system.memory import reserve

# A class takes some 320 bytes, 13 commas and 3 brackets, so a file can hold 800,000 of them.
_MOST_BYTES = 2**28
_MOST_VALUES = 25_000_000
_MOST_BRACKETS = 3_000_000
_VALUE_BYTES = 200  # memory for a value, parsed and then checked
_MOST_FAULTS = 10_000  # to list more would take long, and only the first is shown


def read_tariff_file(path: str | PathLike[str]) -> dict[str, Any]:
    """The file's JSON object. Only its version is checked here."""
    try:
        with Path(path).open("rb") as file:
            content = _parse(file.read(_MOST_BYTES + 1))
    except OSError as error:
        raise InputError(f"Cannot read the tariff file {path}: {error.strerror}.") from None
    except MemoryError:
        raise InputError(
            f"There is not enough memory to open the tariff file {path}. For a smaller one, fit "
            "fewer classes: put continuous factors in bands()."
        ) from None
    except ValueError as error:
        raise InputError(f"{path} is not a tariff file: it {error}.") from None
    if content.get("version", 1) != 1:
        raise InputError(
            f"{path} is of a later version than this release reads. Upgrade stream-cred."
        )
    return content


def _parse(text: bytes) -> dict[str, Any]:
    if len(text) > _MOST_BYTES:
        raise ValueError(f"is longer than the limit of {_MOST_BYTES // 2**20} MiB")
    values = text.count(b",")
    brackets = text.count(b"[") + text.count(b"{")
    if values > _MOST_VALUES or brackets > _MOST_BRACKETS:
        raise ValueError(
            f"has more than the limit of {_MOST_VALUES:,} values or {_MOST_BRACKETS:,} lists and "
            "objects"
        )
    reserve(2 * len(text) + _VALUE_BYTES * (values + brackets))
    return parse_object(text)


def unsound_file(path: str | PathLike[str], error: ValidationError, *within: str) -> InputError:
    """The error for a file whose content, or the part `within` it, failed its checks."""
    return InputError(f"{path} is not a sound tariff file: {first_fault(error, *within)}.")


def first_fault(error: ValidationError, *within: str) -> str:
    """The place and reason of pydantic's first complaint, for a message."""
    if error.error_count() > _MOST_FAULTS:
        return f"it has {error.error_count():,} faults"
    fault = error.errors()[0]
    reason = fault["msg"].removeprefix("Value error, ").rstrip(".")
    place = ".".join(map(str, (*within, *fault["loc"])))
    if not place:
        return reason
    return f"{place}: {reason}"
