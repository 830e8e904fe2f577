"""The errors and the warning that the package raises, and helpers to word them."""

import math
import warnings
from typing import Any, NamedTuple


class InputError(ValueError):
    """Bad input. The call that raised it changed nothing.

    Examples
    --------
    >>> engine = sc.Engine(sc.BuhlmannStraub(collective=100, within=400, between=100))
    >>> engine.update("A", void=True)  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    stream_cred.errors.InputError: A void needs ...
    """

    _item: int | None = None  # the place in its list of the event at fault


class ConflictError(InputError):
    """An event that contradicts one which the book has."""


class StoreError(OSError):
    """An engine cannot do the work, through no fault of the event: its store is in use by another
    writer, gone or failing, or the engine is closed, read-only or inherited through a fork.

    Examples
    --------
    >>> model = sc.BuhlmannStraub(collective=100, within=400, between=100)
    >>> with sc.Engine.open("book.db", model):
    ...     sc.Engine.open("book.db")  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    stream_cred.errors.StoreError: book.db is in use by another writer...
    """


class UnusableError(StoreError, InputError):
    """An engine that is closed or read-only, or a store that is damaged. Callers may catch it as
    either kind of error. An update raises a plain StoreError, since its event is not at fault.
    """


class BrokerError(OSError):
    """Kafka cannot be reached, refuses this user, or has lost or moved what a consumer needs.

    Examples
    --------
    One handler serves for the failures of both a broker and a store:

    >>> issubclass(sc.BrokerError, OSError), issubclass(sc.StoreError, OSError)
    (True, True)
    """


class DataWarning(UserWarning):
    """The figures were computed, but something in the data deserves a look.

    Examples
    --------
    >>> import warnings
    >>> engine = sc.Engine(sc.BuhlmannStraub(collective=100, within=400, between=100))
    >>> _ = engine.update("A", exposure=1, amount=-900)
    >>> with warnings.catch_warnings(action="error", category=sc.DataWarning):
    ...     engine.premiums()
    Traceback (most recent call last):
    stream_cred.errors.DataWarning: The premium is below zero in 1 contract: "A".
    """


class Finding(NamedTuple):
    """Something to warn of. Code tells its kind by `code`, and never by its words."""

    code: str
    message: str


def warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)


def warn_after_change(message: str) -> None:
    """Where warnings are errors, the caller must not take the call to have failed."""
    try:
        warnings.warn(message, DataWarning, stacklevel=3)
    except DataWarning:
        made = "The change was made all the same, so do not send it again."
        raise DataWarning(f"{message} {made}") from None


def counted(number: int, noun: str) -> str:
    """'1 row', '1,200 rows'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def quoted(value: Any) -> str:
    """A user's value for a message: short, and with nothing that a terminal would act on."""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, float) and math.isnan(value):
        value = "NaN"
    text = "a huge integer" if isinstance(value, int) and abs(value) > 10**99 else str(value)
    text = text if len(text) <= 60 else text[:57] + "..."
    return f'"{printable(text)}"'


def printable(text: str) -> str:
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
