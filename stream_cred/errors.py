"""The errors and the warning that the package raises."""

import warnings


class InputError(ValueError):
    """Bad input. The call that raised it changed nothing."""


class StoreError(OSError):
    """A store is in use by another writer, or the system failed to read or write it."""


class BrokerError(OSError):
    """Kafka cannot be reached, refuses this user, or has lost or moved what a consumer needs."""


class DataWarning(UserWarning):
    """The figures were computed, but something in the data deserves a look."""


def warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)


def counted(number: int, noun: str) -> str:
    """'1 row', '1,200 rows'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
