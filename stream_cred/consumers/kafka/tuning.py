"""A worker's timings and batch sizes. Each is read when it is used, so a test can set it."""

from dataclasses import dataclass


@dataclass
class Tuning:
    """Times are in seconds."""

    # The usual limit on a batch's messages. With the fetch size, it bounds memory.
    batch: int = 20_000
    # A batch may be this many times larger while it takes under a second. That saves commits, and
    # premiums too, since a contract's is published once a batch.
    batch_growth: int = 5
    # How long a poll waits for a message, and so how soon an idle worker notices a stop.
    poll_wait: float = 0.1
    # Between looks at the topics' partitions and end offsets, each of which costs a few requests.
    check_every: float = 2.0
    # The same, while `until_idle` is waiting to learn that the lag is zero.
    check_soon: float = 0.2
    # Between looks at whose premiums the topic holds. It is rarer, since it reads messages.
    check_output_every: float = 30.0
    # The longest that a backlog may hold back the premiums of a new valuation date.
    hold_limit: float = 60.0
    # A worker that has something to commit, and commits nothing for this long, is not healthy.
    stalled_after: float = 60.0
    # A restore that gets no further for this long says what it is waiting for.
    warn_of_wait_after: float = 60.0


TUNING = Tuning()
