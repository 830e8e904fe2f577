"""A topic of premiums belongs to one book. Each quote names its book, so the latest tell whose."""

import logging
from collections.abc import Callable
from contextlib import suppress

from pydantic_core import from_json

from stream_cred.consumers.kafka.clients.failures import ForbiddenError, SetbackError
from stream_cred.consumers.kafka.clients.protocol import Topic, Writer
from stream_cred.consumers.kafka.scanning import Scanner
from stream_cred.errors import InputError, counted, quoted
from stream_cred.messages.raw import Place

log = logging.getLogger("stream_cred")
_LATEST = 50  # offsets of each partition that are looked at first
UNSIGNED = ""  # the book of a quote that an earlier release published


class Ownership:
    def __init__(self, scanner: Scanner, book: str) -> None:
        self._scanner, self._book = scanner, book
        self._may_read = True

    def rivals(self, topic: Topic, patience: float = 10) -> set[str]:
        """The other books that published the latest quote of some partition."""
        books, places, most = set[str](), topic.places, _LATEST
        while places:
            spans, latest = self._scanner.spans(places, most), dict[Place, bytes]()
            for (place, _), value in self._quotes(topic, spans, patience).items():
                latest[place] = value
            books |= {*map(_book_of, latest.values())}
            is_cut = (place for place, span in spans.items() if len(span) == most)
            places = [place for place in is_cut if place not in {*latest, *self._scanner.unread}]
            most *= 100
        return books - {self._book}

    def may_have_rivals(self, topic: Topic) -> bool:
        """A user who may not read the topic cannot rule them out."""
        return bool(self.rivals(topic)) or not self._may_read

    def check(self, topic: Topic, has_history: bool, patience: float = 10) -> None:
        """A book that has run before takes unsigned quotes for its own."""
        for rival in self.rivals(topic, patience) - ({UNSIGNED} if has_history else set()):
            raise InputError(
                f"The topic {topic.name} holds the premiums of another book"
                f"{f', {quoted(rival)}' * bool(rival)}, and this one is {quoted(self._book)}. "
                "To run beside it, give --premiums-topic and --rejects-topic. To replace it, stop "
                "its workers and start once with --take-over, which removes its quotes."
            )

    def sweep(self, topic: Topic, writer: Writer, belongs: Callable[[str, int], bool]) -> None:
        """Remove each quote unless its contract `belongs` in its partition."""
        quotes = self._quotes(topic, self._scanner.spans(topic.places), 30, keeps_values=False)
        if self._scanner.unread and self._may_read:
            raise SetbackError(f"{topic.name} is held up by an open transaction")
        strays = [
            (p, key) for p, key in quotes if not belongs(key.decode(errors="replace"), p.partition)
        ]
        for place, key in strays:
            writer.send(*place, key, None)
        if strays:
            log.info("Removing %s from %s.", counted(len(strays), "quote"), topic.name)

    def _quotes(
        self, topic: Topic, spans: dict[Place, range], patience: float, keeps_values: bool = True
    ) -> dict[tuple[Place, bytes], bytes]:
        """The last of each key unless it was removed, oldest first."""
        quotes: dict[tuple[Place, bytes], bytes] = {}
        try:
            for some in self._scanner.scan(spans, patience) if self._may_read else ():
                for place, key, value in zip(some.places, some.keys, some.values, strict=True):
                    quotes.pop((place, key or b""), None)
                    if key and value:
                        quotes[place, key] = value if keeps_values else b""
        except ForbiddenError:
            self._may_read = False
            log.warning(
                "Cannot tell whether another book publishes to %s, nor remove the quotes of erased "
                "contracts from it. Allow Read on it.",
                topic.name,
            )
        return quotes


def _book_of(quote: bytes) -> str:
    with suppress(ValueError, AttributeError):
        return str(from_json(quote).get("book", UNSIGNED))
    return UNSIGNED
