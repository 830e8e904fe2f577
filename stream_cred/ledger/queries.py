"""Questions about an entry's event: its id, and its other versions."""

from stream_cred.jit.compile import Array
from stream_cred.ledger.ledger import Ledger


def have_ids(ledger: Ledger, which: Array | slice) -> Array:
    """Whether each entry has an event id."""
    return ledger.entries.spans[: ledger.size][which] != 0


def earlier_versions(ledger: Ledger, entries: Array) -> Array:
    """For each entry, the version of its event that ranks next below it, or -1."""
    return ledger.entries.notes["replaces"][entries] - 1
