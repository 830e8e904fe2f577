"""Keep kafka-python from spinning for ever on a message that it cannot parse."""

from collections.abc import Iterator
from typing import Any

from kafka import errors
from kafka.consumer.fetcher import Fetcher
from kafka.record.default_records import DefaultRecordBatch


class _LenientBytes(bytes):
    """Bytes that decode without error, as do their slices."""

    def __getitem__(self, part: Any) -> Any:
        found = super().__getitem__(part)
        return _LenientBytes(found) if isinstance(part, slice) else found

    def decode(self, encoding: str = "utf-8", errors: str = "replace") -> str:
        return super().decode(encoding, errors)


class _LenientBatch(DefaultRecordBatch):  # type: ignore[misc]
    """A batch whose headers' names need not be UTF-8. Headers are not used, so nothing is lost."""

    __slots__ = ()

    def _read_msg(self) -> Any:
        try:
            return DefaultRecordBatch._read_msg(self)  # noqa: SLF001
        except UnicodeDecodeError:
            self._buffer: bytes = _LenientBytes(self._buffer)  # type: ignore[misc]
            return super()._read_msg()


class _LenientRecords:
    """A fetch's records, whose batches are made lenient as they are read."""

    def __init__(self, records: Any) -> None:
        self._records = records

    def next_batch(self) -> Any:
        batch = self._records.next_batch()
        if type(batch) is DefaultRecordBatch:
            batch.__class__ = _LenientBatch
        return batch


def watch_records(consumer: Any, failures: list[str]) -> None:
    """Make a consumer lenient with headers.

    Anything else that it cannot parse ends its fetch, and is added to `failures`.
    """

    class Records(Fetcher.PartitionRecords):  # type: ignore[misc]
        def _unpack_records(self, place: Any, records: Any, *more: Any) -> Iterator[Any]:
            try:
                yield from super()._unpack_records(place, _LenientRecords(records), *more)
            except Exception as error:
                cause = error if isinstance(error, errors.KafkaError) else type(error).__name__
                failures.append(
                    f"{place.topic}, partition {place.partition}, offset {self.next_fetch_offset} "
                    f"cannot be read: {cause}"
                )
                self.drain()

    consumer._fetcher.PartitionRecords = Records  # noqa: SLF001
