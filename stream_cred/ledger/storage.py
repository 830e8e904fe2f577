"""The memory behind a ledger's arrays, and how it grows."""

from stream_cred.events.record import RECORD
from stream_cred.jit.compile import Array
from stream_cred.jit.text import hash_seed
from stream_cred.ledger import event_ids
from stream_cred.ledger.entries import CONTRACT, DAYS, MEMBERSHIP, NOTE, Entries
from stream_cred.ledger.growing_array import GrowingArray

_MOST_FULL = 0.75  # of the event ids' hash table, beyond which searches grow long


class Storage:
    def __init__(self) -> None:
        self._by_entry = {
            "records": GrowingArray(RECORD),
            "notes": GrowingArray(NOTE),
            "days": GrowingArray(DAYS),
            "spans": GrowingArray("i8"),
            "runs": GrowingArray("i4"),
            "accepted": GrowingArray("i8"),
        }
        self._by_contract = {
            "contracts": GrowingArray(CONTRACT),
            "groups": GrowingArray(MEMBERSHIP),
        }
        self._id_text = GrowingArray("u1")
        self._slots = GrowingArray("u8")

    def reserve(self, entries: int, contracts: int, ids: int, id_bytes: int) -> None:
        """Make room for so many in all. Let go of the arrays first, so that they can move."""
        for column in self._by_entry.values():
            column.reserve(entries)
        for column in self._by_contract.values():
            column.reserve(contracts)
        self._id_text.reserve(id_bytes)
        slots = int(ids / _MOST_FULL) + 1
        if slots > len(self._slots.array):
            larger = GrowingArray("u8", max(slots, 2 * len(self._slots.array)))
            event_ids.rehash(self._slots.array, larger.array)
            self._slots = larger

    def arrays(self, counters: Array) -> Entries:
        columns = self._by_entry | self._by_contract
        return Entries(
            **{name: column.array for name, column in columns.items()},
            id_text=self._id_text.array,
            slots=self._slots.array,
            counters=counters,
            seed=hash_seed(),
        )
