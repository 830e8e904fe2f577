"""Judge a feed as a whole. One bad message is rejected; a feed that is misread stops the worker."""

import logging
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from functools import cache

import numpy as np

from stream_cred.consumers.kafka.output import reason_of
from stream_cred.errors import InputError, counted, quoted
from stream_cred.events.batch import REFUSED
from stream_cred.events.naming import TOTALS, Naming, option
from stream_cred.messages.decoder import MessageBatch, Sighting

log = logging.getLogger("stream_cred")
ENOUGH = 100  # messages, to judge by
_COVER = ("exposure", "until")
_REMEDY = "Nothing of this batch was committed. Correct that, or go on with --accept-feed."
_ALL = "the feed"


class Feed:
    """`sample` looks at the latest messages of every partition, this worker's or not."""

    def __init__(
        self, naming: Naming, topics: Collection[str], accepts: bool, sample: Callable[[], Sighting]
    ) -> None:
        self._naming, self._topics, self._accepts, self._sample = naming, topics, accepts, sample
        self._seen = Sighting()
        self._sampled: Sighting | None = None
        # Since each was last judged, by topic and for all: as committed, and with this batch.
        self._counts: Counter[tuple[str, bool]] = Counter()
        self._pending = self._counts
        self._warn_once = cache(log.warning)
        self.is_new = True  # no batch has been committed

    @property
    def named(self) -> set[str]:
        """The named keys that the feed is known to have."""
        return self._seen.named

    def judge(self, batches: Collection[MessageBatch]) -> None:
        """Call it once the batches are staged, and `settle` once they are committed."""
        for batch in batches:
            self._seen.add(batch.sighting)
        if batches:
            self._judge_keys()
        self._judge_rejects(batches)

    def settle(self) -> None:
        self.is_new &= not self._pending
        self._counts = self._pending.copy()
        for name in (_ALL, *self._topics):
            if self._counts[name, True] + self._counts[name, False] >= ENOUGH:
                del self._counts[name, True], self._counts[name, False]

    def _judge_keys(self) -> None:
        if self._missing() and self._seen.records and (self._sampled is None or self._is_fatal()):
            self._sampled = self._sample()
            self._seen.add(Sighting(Counter(), self._sampled.fields, self._sampled.named))
        if not ((missing := self._missing()) and self._seen.records):
            return
        named = " or ".join(f"{quoted(key)} ({option(field)})" for field, key in missing)
        if self._is_fatal():
            keys = ", ".join(map(quoted, self._seen.keys))
            raise InputError(f"No message has the key {named}. They have {keys}. {_REMEDY}")
        self._warn_once("No message so far has the key %s. Check its spelling.", named)

    def _missing(self) -> list[tuple[str, str]]:
        columns = self._naming.columns.items()
        return [(field, key) for field, keys in columns for key in keys if key not in self.named]

    def _is_fatal(self) -> bool:
        """A topic that is still empty may yet bring the key."""
        records = self._seen.records | (self._sampled.records if self._sampled else Counter())
        is_known = records.total() >= ENOUGH and all(records[topic] for topic in self._topics)
        return (
            is_known
            and not self._accepts
            and not all(self._may_follow(f) for f, _ in self._missing())
        )

    def _may_follow(self, field: str) -> bool:
        """A feed may open with cover alone, or with claims alone."""
        has_totals, has_cover = (bool(self._seen.fields & {*each}) for each in (TOTALS, _COVER))
        return {
            "amount": has_cover,
            "ratio": has_cover,
            "exposure": has_totals,
            "count": has_cover and not has_totals,
            "until": has_totals and not has_cover,
        }.get(field, False)

    def _judge_rejects(self, batches: Collection[MessageBatch]) -> None:
        counts = self._pending = self._counts.copy()
        for batch in batches:
            bad = batch.messages.counts(np.flatnonzero(batch.verdict == REFUSED).tolist())
            for topic, count in batch.messages.counts().items():
                for name in (_ALL, topic):
                    counts.update({(name, True): bad[topic], (name, False): count - bad[topic]})
        for name in (_ALL, *self._topics):
            bad_count, total = counts[name, True], counts[name, True] + counts[name, False]
            if 2 * bad_count > total and bad_count > max(self._counts[name, True], 1):
                share = f"{bad_count:,} of the last {counted(total, 'message')} of {name}"
                words = f"{share} were refused. {_example(batches, name)}"
                if total >= ENOUGH and not self._accepts:
                    raise InputError(f"{words} {_REMEDY}")
                log.warning("%s", words)
                return


def _example(batches: Iterable[MessageBatch], name: str) -> str:
    """One of the most usual kind."""
    found: dict[tuple[str | None, str], list[str]] = {}
    for batch in batches:
        for refusal in batch.refusals(1000):
            place, offset = batch.messages.places[refusal.row], batch.messages.offsets[refusal.row]
            if name in (_ALL, place.topic):
                reason = reason_of(refusal)
                found.setdefault((refusal.column, reason[-20:]), []).append(
                    f"In {place}, at offset {offset}, {reason}."
                )
    return max(found.values(), key=len, default=[""])[0]
