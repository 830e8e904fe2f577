"""The errors and the warning that the package raises, and helpers to word them."""

import math
import warnings
from typing import Any


class InputError(ValueError):
    """Bad input. The call that raised it changed nothing.

    Examples
    --------
    >>> engine = sc.Engine(sc.BuhlmannStraub(collective=100, within=400, between=100))
    >>> engine.update("A", void=True)  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    stream_cred.errors.InputError: A void needs ...
    """


class StoreError(OSError):
    """A store is in use by another writer, or the system failed to read or write it.

    Examples
    --------
    >>> model = sc.BuhlmannStraub(collective=100, within=400, between=100)
    >>> with sc.Engine.open("book.db", model):
    ...     sc.Engine.open("book.db")  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    stream_cred.errors.StoreError: book.db is in use by another writer...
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


def warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)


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
