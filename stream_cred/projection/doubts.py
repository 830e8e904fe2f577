"""Events that a valuation takes, but that may not mean what their sender meant."""

from stream_cred.errors import Finding, quoted
from stream_cred.events.days import day_of, show_day
from stream_cred.jit.compile import Array, Direct, inline, kernel
from stream_cred.ledger.entries import LATEST, Entries
from stream_cred.ledger.growing_array import GrowingArray
from stream_cred.ledger.identity import has_total
from stream_cred.ledger.known import AsKnown, is_piece
from stream_cred.ledger.ledger import Ledger

# Each doubt is a bit, so that kernels can take a set of them.
_OVERLAP = 1
_FUTURE = 2
_FINDINGS = {
    _OVERLAP: Finding(
        "overlapping-cover",
        "Some rows of exposure have no `until` and start less than a {period} apart, as in "
        "contract {contract} on {day}. Each is earned over a whole {period} from its time, so they "
        "overlap. If they are for shorter spans, give their last days, or use a shorter period.",
    ),
    _FUTURE: Finding(
        "future-loss",
        "Some losses are dated or reported after today, as in contract {contract} on {day}. "
        "They do not count until the valuation date reaches them. If a date is wrong, revise it.",
    ),
}
_LEAST_APART = 0.9 * 365.25 / 12  # days for each month of a period, since a renewal may come early


@inline
def _is_future(entries: Entries, entry: int) -> bool:
    event = entries.records[entry]
    if not has_total(event):
        return False
    day = max(day_of(event["time"]), entries.days[entry]["reported"])
    return day > day_of(entries.counters[LATEST]) + 1  # a zone may be a day ahead


@inline
def _overlaps(entries: Entries, entry: int, as_known: AsKnown, cover_starts: Array) -> bool:
    """Whether a new cover without an `until` starts too near its contract's last such cover. If
    not, it takes that one's place in `cover_starts`.
    """
    event = entries.records[entry]
    note = entries.notes[entry]
    has_end = entries.days[entry]["until"] > 0 or is_piece(as_known, entry)
    if has_end or note["replaces"] or not event["exposure"] > 0:
        return False
    day = day_of(event["time"])
    if 0 < abs(day - cover_starts[event["contract"]]) < _LEAST_APART * as_known.months:
        return True
    if not note["late"]:
        cover_starts[event["contract"]] = day
    return False


@inline
def doubt_about(
    entries: Entries, entry: int, as_known: AsKnown, wanted: int, cover_starts: Array
) -> int:
    """The first of the wanted doubts that an entry raises, or 0."""
    if wanted & _OVERLAP and _overlaps(entries, entry, as_known, cover_starts):
        return _OVERLAP
    if wanted & _FUTURE and _is_future(entries, entry):
        return _FUTURE
    return 0


@kernel
def _first_doubt(
    entries: Entries, start: int, as_known: AsKnown, wanted: int, cover_starts: Array
) -> tuple[int, int]:
    """The first entry from `start` on that raises a wanted doubt, and that doubt or 0."""
    for entry in range(start, as_known.arrived):
        doubt = doubt_about(entries, entry, as_known, wanted, cover_starts)
        if doubt:
            return entry, doubt
    return 0, 0


_find = Direct(_first_doubt)


class Doubts:
    """Finds the first event that raises each kind of doubt."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._cover_starts = GrowingArray("i4")
        self.look_for_all()

    def look_for_all(self) -> None:
        self.wanted = _OVERLAP | _FUTURE

    @property
    def cover_starts(self) -> Array:
        """For each contract, the first day of its last cover to arrive without an `until`."""
        self._cover_starts.reserve(self._ledger.contracts.limit)
        return self._cover_starts.array

    def findings(self, start: int, as_known: AsKnown, period: str) -> list[Finding]:
        """For the entries from `start` on."""
        entries = self._ledger.entries
        found = []
        while self.wanted:
            start, doubt = _find.call(entries, start, as_known, self.wanted, self.cover_starts)
            if not doubt:
                break
            self.wanted &= ~doubt
            event = entries.records[start]
            code, words = _FINDINGS[doubt]
            message = words.format(
                period=period,
                contract=quoted(self._ledger.contracts.name(event["contract"])),
                day=show_day(day_of(float(event["time"]))),
            )
            found.append(Finding(code, message))
        return found
