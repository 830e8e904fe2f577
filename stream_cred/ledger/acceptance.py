"""When entries were accepted. Those of one commit share a time, which is kept once."""

from stream_cred.jit.compile import Array, inline, kernel
from stream_cred.ledger.entries import LATEST, RUNS, Entries

_LONGEST_WAIT = 60_000_000  # microseconds


def next_time(latest: int, clock: int) -> int:
    """The time at which to accept something.

    A clock that steps back a little is waited for. After a long step back, one of the two times is
    wrong, and to keep the later one would spoil all that follows.
    """
    if 0 <= latest - clock <= _LONGEST_WAIT:
        return latest
    return clock


_next_time = inline(next_time)


@inline
def accept(entries: Entries, first: int, time: int) -> None:
    """Record that the entries from `first` on were accepted at this time."""
    count = entries.counters[RUNS]
    while count and entries.runs[count - 1] >= first:  # its entries have since been dropped
        count -= 1
    if not count or entries.accepted[count - 1] != time:
        entries.runs[count] = first
        entries.accepted[count] = time
        count += 1
    entries.counters[RUNS] = count


@inline
def accept_now(entries: Entries, first: int, clock: int) -> None:
    entries.counters[LATEST] = _next_time(entries.counters[LATEST], clock)
    accept(entries, first, entries.counters[LATEST])


@kernel
def accept_all(entries: Entries, first: int, times: Array) -> None:
    for i in range(len(times)):
        if not i or times[i] != times[i - 1]:
            accept(entries, first + i, times[i])


@inline
def accepted_at(entries: Entries, entry: int) -> int:
    """The time at which an entry was accepted, by bisection of the runs."""
    low = 0
    high = entries.counters[RUNS]
    while high - low > 1:
        middle = (low + high) // 2
        if entries.runs[middle] <= entry:
            low = middle
        else:
            high = middle
    return entries.accepted[low]
