"""A topic of premiums belongs to one book. Each quote names its book, so the latest tell whose."""

import logging
from collections.abc import Mapping
from typing import NamedTuple

from pydantic_core import from_json

from stream_cred.consumers.kafka.clients.failures import ForbiddenError, SetbackError
from stream_cred.consumers.kafka.clients.protocol import Topic, Writer
from stream_cred.consumers.kafka.scanning import Scanner
from stream_cred.errors import InputError, counted, quoted
from stream_cred.hints import Hint, Option
from stream_cred.messages.raw import Place

log = logging.getLogger("stream_cred")
UNSIGNED = ""  # the book of a quote that an earlier release published
# Seconds for which a scan may be stuck, as behind an open transaction.
PATIENCE = 10.0
_SWEEP_PATIENCE = 30.0  # longer, since a sweep must see the whole topic or fail
# A partition's last offsets may hold only removals and markers. Then a longer span is read.
_FIRST_SPAN = 50
_SPAN_GROWTH = 100
_CHOICES = Hint(
    " To run beside it, give {} and {}. To replace it, stop its workers and start once with {}, "
    "which removes its quotes.",
    Option("premiums_topic"),
    Option("rejects_topic"),
    Option("take_over", True),
)


class _Slot(NamedTuple):
    """Where a compacted topic keeps one contract's quote."""

    place: Place
    key: bytes


class Ownership:
    """Finds the quotes of other books in a topic of premiums, and removes them."""

    def __init__(self, scanner: Scanner, book_name: str) -> None:
        self._scanner = scanner
        self._book_name = book_name
        self._may_read = True

    def rivals(self, topic: Topic, patience: float = PATIENCE) -> set[str]:
        """The other books that published the latest quote of some partition."""
        books: set[str] = set()
        places = topic.places
        length = _FIRST_SPAN
        while places:
            spans = self._scanner.spans(places, length)
            quotes = self._quotes(topic, spans, patience)
            latest = {slot.place: quote for slot, quote in quotes.items()}
            books.update(_book_of(quote) for quote in latest.values())
            settled = latest.keys() | self._scanner.unread
            reach_further = [place for place, span in spans.items() if len(span) == length]
            places = [place for place in reach_further if place not in settled]
            length *= _SPAN_GROWTH
        return books - {self._book_name}

    def may_have_rivals(self, topic: Topic) -> bool:
        """Whether there are rivals, or this user may not read the topic to rule them out."""
        return bool(self.rivals(topic)) or not self._may_read

    def check(self, topic: Topic, has_run: bool, patience: float = PATIENCE) -> None:
        """Raise if there is a rival. A book that has run before takes unsigned quotes as its."""
        rivals = self.rivals(topic, patience)
        if has_run:
            rivals.discard(UNSIGNED)
        if not rivals:
            return
        rival = rivals.pop()
        named = "" if rival == UNSIGNED else f", {quoted(rival)}"
        raise InputError(
            f"The topic {topic.name} holds the premiums of another book{named}, and this one is "
            f"{quoted(self._book_name)}.{_CHOICES}"
        )

    def sweep(self, topic: Topic, writer: Writer, partitions: Mapping[str, int]) -> None:
        """Remove each quote, unless it is in the partition that is given for its contract."""
        spans = self._scanner.spans(topic.places)
        slots = self._quotes(topic, spans, _SWEEP_PATIENCE, keeps_values=False)
        if self._scanner.unread and self._may_read:
            raise SetbackError(f"{topic.name} is held up by an open transaction")
        removed = 0
        for place, key in slots:
            if partitions.get(key.decode(errors="replace")) != place.partition:
                writer.send(place.topic, place.partition, key, None)
                removed += 1
        if removed:
            log.info("Removing %s from %s.", counted(removed, "quote"), topic.name)

    def _quotes(
        self, topic: Topic, spans: dict[Place, range], patience: float, keeps_values: bool = True
    ) -> dict[_Slot, bytes]:
        """The last quote of each key in these spans, unless it was removed. The oldest is first."""
        quotes: dict[_Slot, bytes] = {}
        if not self._may_read:
            return quotes
        try:
            for messages in self._scanner.scan(spans, patience):
                columns = (messages.places, messages.keys, messages.values)
                for place, key, value in zip(*columns, strict=True):
                    slot = _Slot(place, key or b"")
                    quotes.pop(slot, None)  # so that a newer quote goes to the end
                    if key and value:
                        quotes[slot] = value if keeps_values else b""
        except ForbiddenError:
            self._may_read = False
            log.warning(
                "Cannot tell whether another book publishes to %s, nor remove the quotes of erased "
                "contracts from it. Allow Read on it.",
                topic.name,
            )
        return quotes


def _book_of(quote: bytes) -> str:
    try:
        return str(from_json(quote).get("book", UNSIGNED))
    except (ValueError, AttributeError):  # it is not a JSON object
        return UNSIGNED
