"""Judge a feed as a whole. One bad message is rejected; a feed that is misread stops the worker."""

import logging
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import numpy as np

from stream_cred.consumers.kafka.output import reason_of
from stream_cred.errors import InputError, counted, quoted
from stream_cred.events.batch import REFUSED
from stream_cred.events.naming import TOTALS, Naming
from stream_cred.hints import Column, Hint, Option
from stream_cred.messages.decoder import MessageBatch, Sighting

log = logging.getLogger("stream_cred")
ENOUGH = 100  # messages, to judge by. Fewer can only bring a warning
_COVER = ("exposure", "until")
_WHOLE_FEED = "the feed"  # where a topic's name might stand, it stands for all of them
_REFUSALS_SEARCHED = 1000  # of each batch, for an example
_REASON_ENDING = 20  # characters. Reasons of one kind quote different values, and end alike
_REMEDY = Hint(
    "Nothing of this batch was committed. Correct that, or go on with {}.",
    Option("accept_feed", True),
    otherwise="Nothing of this batch was committed.",
)


class _NamedKey(NamedTuple):
    """A key that the user has named, and the field of an event that it is to hold."""

    field: str
    key: str


@dataclass
class _Tally:
    """The messages since the last verdict, for each topic and for the whole feed."""

    read: Counter[str] = field(default_factory=Counter)
    refused: Counter[str] = field(default_factory=Counter)

    def copy(self) -> "_Tally":
        return _Tally(self.read.copy(), self.refused.copy())

    def add(self, batch: MessageBatch) -> None:
        refused = batch.messages.counts(np.flatnonzero(batch.verdict == REFUSED).tolist())
        for topic, count in batch.messages.counts().items():
            for scope in (_WHOLE_FEED, topic):
                self.read[scope] += count
                self.refused[scope] += refused[topic]


class Feed:
    """What a worker has seen of its topics' messages.

    `sample` looks at the latest messages of every partition. With `is_accepted`, the user has said
    to go on whatever is found, so there are only warnings.
    """

    def __init__(
        self,
        naming: Naming,
        topics: Collection[str],
        is_accepted: bool,
        sample: Callable[[], Sighting],
    ) -> None:
        self._naming = naming
        self._topics = topics
        self._is_accepted = is_accepted
        self._sample = sample
        self._seen = Sighting()
        self._sampled: Sighting | None = None
        self._committed = _Tally()
        self._pending = _Tally()  # the same, with the batch that is being processed
        self._warn_once = cache(log.warning)
        self.is_new = True  # no message has been committed

    @property
    def named(self) -> set[str]:
        """The named keys that the feed is known to have."""
        return self._seen.named

    def judge(self, batches: Collection[MessageBatch]) -> None:
        """Raise or warn if the feed is misread. Call it once the batches are staged."""
        self._pending = self._committed.copy()
        for batch in batches:
            self._seen.add(batch.sighting)
            self._pending.add(batch)
        if batches:
            self._judge_keys()
        self._judge_rejects(batches)

    def settle(self) -> None:
        """Count the batches that were last judged. Call it once they are committed."""
        if self._pending.read:
            self.is_new = False
        self._committed = self._pending.copy()
        for scope in (_WHOLE_FEED, *self._topics):
            if self._committed.read[scope] >= ENOUGH:  # it has had its verdict, so start again
                del self._committed.read[scope]
                del self._committed.refused[scope]

    def _judge_keys(self) -> None:
        """Look for a named key that no message has, as after a misspelling."""
        if not (self._seen.records and self._missing_keys()):
            return
        # The key may be in another worker's partitions. Look there once, and before any stop.
        if self._sampled is None or self._must_stop():
            self._sampled = self._sample()
            self._seen.add(Sighting(fields=self._sampled.fields, named=self._sampled.named))
        missing = self._missing_keys()
        if not missing:
            return
        lacked = " or ".join(f"{quoted(named.key)} ({Column(named.field)})" for named in missing)
        if self._must_stop():
            present = ", ".join(map(quoted, self._seen.keys))
            raise InputError(f"No message has the key {lacked}. They have {present}. {_REMEDY}")
        self._warn_once("No message so far has the key %s. Check its spelling.", lacked)

    def _missing_keys(self) -> list[_NamedKey]:
        missing = []
        for field_name, keys in self._naming.columns.items():
            missing += [_NamedKey(field_name, key) for key in keys if key not in self.named]
        return missing

    def _must_stop(self) -> bool:
        """Whether enough of the feed has been seen to be sure that a missing key is a mistake."""
        if self._is_accepted:
            return False
        records = self._seen.records
        if self._sampled is not None:
            records = records | self._sampled.records  # the larger count, since the two overlap
        if records.total() < ENOUGH:
            return False
        if not all(records[topic] for topic in self._topics):
            return False  # a topic that is still empty may yet bring the key
        return not all(self._may_follow(named.field) for named in self._missing_keys())

    def _may_follow(self, field_name: str) -> bool:
        """Whether a field may be still to come: a feed may open with cover or with claims alone."""
        has_totals = not self._seen.fields.isdisjoint(TOTALS)
        has_cover = not self._seen.fields.isdisjoint(_COVER)
        return {
            "amount": has_cover,
            "ratio": has_cover,
            "exposure": has_totals,
            "count": has_cover and not has_totals,
            "until": has_totals and not has_cover,
        }.get(field_name, False)

    def _judge_rejects(self, batches: Collection[MessageBatch]) -> None:
        """Look for a feed, or one topic of it, most of whose messages are refused."""
        for scope in (_WHOLE_FEED, *self._topics):
            read = self._pending.read[scope]
            refused = self._pending.refused[scope]
            is_mostly_refused = refused > 1 and 2 * refused > read
            has_new_rejects = refused > self._committed.refused[scope]
            if is_mostly_refused and has_new_rejects:
                share = f"{refused:,} of the last {counted(read, 'message')} of {scope}"
                message = f"{share} were refused. {_example(batches, scope)}"
                if read >= ENOUGH and not self._is_accepted:
                    raise InputError(f"{message} {_REMEDY}")
                log.warning("%s", message)
                return


def _example(batches: Iterable[MessageBatch], scope: str) -> str:
    """The first refusal of the most usual kind."""
    by_kind: dict[tuple[str | None, str], list[str]] = {}
    for batch in batches:
        for refusal in batch.refusals(_REFUSALS_SEARCHED):
            place = batch.messages.places[refusal.row]
            offset = batch.messages.offsets[refusal.row]
            if scope in (_WHOLE_FEED, place.topic):
                reason = reason_of(refusal)
                kind = (refusal.column, reason[-_REASON_ENDING:])
                by_kind.setdefault(kind, []).append(f"In {place}, at offset {offset}, {reason}.")
    if not by_kind:
        return ""
    return max(by_kind.values(), key=len)[0]
