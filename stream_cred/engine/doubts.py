"""Events that a valuation takes, but that may not mean what their sender meant."""

from stream_cred.errors import quoted
from stream_cred.events.days import day_of, show_day
from stream_cred.jit.compile import Array, Direct, inline, kernel
from stream_cred.ledger.entries import LATEST, Entries
from stream_cred.ledger.growing_array import GrowingArray
from stream_cred.ledger.known import Sight, has_total
from stream_cred.ledger.ledger import Ledger

OVERLAP, FUTURE = 1, 2  # flags
_WORDS = {
    OVERLAP: "Some rows of exposure have no `until` and start less than a {period} apart, as in "
    "contract {contract} on {day}. Each is earned over a whole {period} from its time, so they "
    "overlap. If they are for shorter spans, give their last days, or use a shorter period.",
    FUTURE: "Some losses are dated or reported after today, as in contract {contract} on {day}. "
    "They do not count until the valuation date reaches them. If a date is wrong, revise it.",
}
_APART = 0.9 * 365.25 / 12  # days for each month of a period, since a renewal may come early


@inline
def doubts_about(entries: Entries, entry: int, sight: Sight, wanted: int, starts: Array) -> int:
    """Those of the wanted flags that an entry has. `starts` keeps the first day of each contract's
    last cover to arrive without an `until`.
    """
    event, flags = entries.records[entry], 0
    if has_total(event):
        day = max(day_of(event["time"]), entries.days[entry]["reported"])
        flags = FUTURE * (day > day_of(entries.counters[LATEST]) + 1)  # a zone may be a day ahead
    is_piece = entry < len(sight.pieces) and sight.pieces[entry] > 0
    if (
        wanted & OVERLAP
        and event["exposure"] > 0
        and not (entries.days[entry]["until"] or is_piece)
    ):
        day, is_new = day_of(event["time"]), entries.notes[entry]["replaces"] == 0
        if is_new and 0 < abs(day - starts[event["contract"]]) < _APART * sight.months:
            flags |= OVERLAP
        elif is_new and entries.notes[entry]["ended"] >= 0:
            starts[event["contract"]] = day
    return flags & wanted


@kernel
def _first(
    entries: Entries, start: int, sight: Sight, wanted: int, starts: Array
) -> tuple[int, int]:
    for entry in range(start, sight.known):
        flags = doubts_about(entries, entry, sight, wanted, starts)
        if flags:
            return entry, flags & -flags
    return 0, 0


_first_doubt = Direct(_first)


class Doubts:
    """Finds the first event with each kind of doubt."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self._starts = ledger, GrowingArray("i4")
        self.look_for_all()

    def look_for_all(self) -> None:
        self.wanted = OVERLAP | FUTURE

    @property
    def starts(self) -> Array:
        self._starts.reserve(self._ledger.contracts.limit)
        return self._starts.array

    def warnings(self, start: int, sight: Sight, period: str) -> list[str]:
        """For the entries from `start` on."""
        ledger, found = self._ledger, []
        while self.wanted:
            start, flag = _first_doubt.call(ledger.entries, start, sight, self.wanted, self.starts)
            if not flag:
                break
            self.wanted ^= flag
            event = ledger.entries.records[start]
            contract, day = ledger.contracts.name(event["contract"]), day_of(float(event["time"]))
            found.append(
                _WORDS[flag].format(period=period, contract=quoted(contract), day=show_day(day))
            )
        return found
