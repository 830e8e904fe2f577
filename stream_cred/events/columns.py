"""The event's rules, a column at a time.

Arrow converts the values that are plainly right. Each of the others goes through the rule for
one value, so a column can be neither stricter nor looser than a single event.
"""

import contextlib
from collections import defaultdict
from collections.abc import Callable, Iterator
from datetime import date, datetime
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import DTypeLike

from stream_cred.events import event, plain_cells, times
from stream_cred.events.calendar import Calendar
from stream_cred.events.days import EPOCH, read_day
from stream_cred.events.extension_types import unwrapped
from stream_cred.events.record import DAY
from stream_cred.jit.compile import Array, Floats, inline, kernel, read_only

Column: TypeAlias = pa.Array | list[Any]  # a list holds values that fit no one Arrow type
Refuse: TypeAlias = Callable[[Array, str], None]  # told which rows are bad, and why
_TYPES = {str: pa.string(), int: pa.int64(), float: pa.float64(), bool: pa.bool_()}
_TYPES |= {date: pa.date32()}
_TEXT = (pa.string(), pa.binary(), pa.large_binary())  # still bytes if one value is not UTF-8


def plain(column: Column, to_end: bool = False) -> Column:
    """The column in the few types that the readers below know. Empty text is absent.

    A span of time is its first instant, or `to_end` its last day.
    """
    if not isinstance(column, list) and isinstance(column.type, pa.BaseExtensionType):
        column = unwrapped(column, to_end)
    if isinstance(column, list):
        kinds = set(map(type, column)) - {type(None)}
        # Left to guess, Arrow would take True for 1.0 and cut an instant down to its date.
        kind = float if kinds == {int, float} else kinds.pop() if len(kinds) == 1 else None
        try:
            column = pa.array(column, _instant_type(column) if kind is datetime else _TYPES[kind])  # type: ignore[index]
        except (KeyError, pa.ArrowException, OverflowError, UnicodeError):
            return [None if isinstance(value, str) and not value else value for value in column]
    if pa.types.is_dictionary(column.type):
        column = column.dictionary.cast(_wide(column.type.value_type)).take(column.indices)
    if pa.types.is_nested(column.type) and (wide := _wide(column.type)) != column.type:
        column = column.cast(wide)
    if column.type in (pa.large_string(), pa.string_view(), pa.binary(), pa.large_binary()):
        with contextlib.suppress(pa.ArrowInvalid):
            column = column.cast(pa.string())
    if column.type in _TEXT and _has_empty(column):
        column = pc.if_else(pc.equal(pc.binary_length(column), 0), None, column)
    return column


def _instant_type(moments: list[Any]) -> pa.DataType:
    """Raises KeyError if only some have a zone, since the others are on the book's clock."""
    zoned = frozenset(moment.utcoffset() is not None for moment in moments if moment)
    return pa.timestamp("us", {frozenset([True]): "UTC", frozenset([False]): None}[zoned])


def _has_empty(column: pa.Array) -> bool:
    if column.type == pa.large_binary() or not len(column):
        return True
    offsets, _ = text_buffers(column)
    return bool((offsets[1:] == offsets[:-1]).any())


def _wide(kind: pa.DataType) -> pa.DataType:
    """The type without the views that polars gives, which have no `take`."""
    if pa.types.is_struct(kind):
        return pa.struct([field.with_type(_wide(field.type)) for field in kind])
    if pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind):
        return pa.large_list(_wide(kind.value_type))
    return pa.large_string() if kind == pa.string_view() else kind


def is_present(column: Column) -> Array:
    if isinstance(column, list):
        return np.array([value is not None for value in column], bool)
    if not column.null_count:
        return np.ones(len(column), bool)
    return column.is_valid().to_numpy(zero_copy_only=False)


def take(column: Column, rows: Array) -> Column:
    if isinstance(column, list) or pa.types.is_string_view(column.type):
        column = plain(column)
    return [column[row] for row in rows] if isinstance(column, list) else column.take(rows)


def as_text(column: Column) -> pa.Array:
    """Each cell as a user would type it."""
    if not isinstance(column, list) and column.type == pa.string():
        return column
    column = plain(column)
    if not isinstance(column, list):
        try:
            text = column.cast(pa.string())
            is_instant = pa.types.is_timestamp(column.type)
            return pc.replace_substring_regex(text, r" 00:00:00[.0]*$", "") if is_instant else text
        except pa.ArrowException:
            column = values_at(column, np.arange(len(column)))
    return pa.array([None if value is None else _shown(value) for value in column], pa.string())


def _shown(value: object) -> str:
    raw = value if isinstance(value, bytes) else str(value).encode(errors="replace")
    text = raw.decode(errors="replace")
    return text.removesuffix(".0") if isinstance(value, float) else text


def values_at(column: Column, rows: Array) -> list[Any]:
    if isinstance(column, list):
        return [column[row] for row in rows]
    column = column.take(rows)
    try:
        return column.to_pylist(maps_as_pydicts="strict")
    except (ValueError, OverflowError, KeyError):  # such as a date that Python cannot hold
        return [_value(scalar) for scalar in column]


def _value(scalar: pa.Scalar) -> Any:
    try:
        return scalar.as_py(maps_as_pydicts="strict")
    except (ValueError, OverflowError, KeyError):
        return scalar  # which no rule accepts


def _by_rule(
    column: Column, doubtful: Array, read: Callable[[Any], Any], refuse: Refuse
) -> Iterator[tuple[list[int], Any]]:
    """Apply the rule once to each distinct doubtful value. Yields (its rows, the result)."""
    rows = np.flatnonzero(doubtful)
    rows = rows[is_present(column)[rows]] if len(rows) else rows
    if not len(rows):
        return
    distinct: dict[str, tuple[Any, list[int]]] = {}
    for row, value in zip(rows.tolist(), values_at(column, rows), strict=True):
        distinct.setdefault(_distinct_key(value), (value, []))[1].append(row)
    refused = defaultdict[str, list[int]](list)
    for value, places in distinct.values():
        try:
            yield places, read(_decoded(value))
        except ValueError as error:
            refused[str(error)] += places
    for reason, places in refused.items():
        refuse(np.sort(places), reason)


def _distinct_key(value: Any) -> Any:
    """A key that tells 1 from True and "1", and that lists and mappings have too."""
    if type(value) in (str, int):
        return value if type(value) is str else (value,)
    return type(value), value.tolist().__repr__() if isinstance(value, np.ndarray) else repr(value)


def _decoded(value: Any) -> Any:
    return event.read_text(value) if isinstance(value, bytes) else value


def _at_once(read: Callable[[Array, Array, Floats], bool], column: pa.Array) -> Floats | None:
    """A column of text as numbers, by a kernel of `plain_cells`. None if a cell is not plain."""
    numbers = np.empty(len(column))
    if not read(*text_buffers(column), numbers):
        return None
    if column.null_count:  # the bytes under a null may be anything
        numbers[~is_present(column)] = np.nan
    return numbers


def _floats(column: Column) -> Floats:
    """The plain numbers of a column, and NaN for all else."""
    if isinstance(column, list):
        return np.full(len(column), np.nan)
    if column.type == pa.string():
        if (numbers := _at_once(plain_cells.read_decimals, column)) is not None:
            return numbers
        try:
            column.slice(0, 16).cast(pa.float64())  # a cast that fails on every row is slow
            column = column.cast(pa.float64())
        except pa.ArrowInvalid:
            is_plain = pc.match_substring_regex(column, times.PLAIN_NUMBER)
            column = pc.if_else(is_plain, column, None)
    elif not (pa.types.is_integer(column.type) or pa.types.is_floating(column.type)):
        if not pa.types.is_decimal(column.type):
            return np.full(len(column), np.nan)
        column = column.cast(pa.string())  # Arrow's direct cast can miss the nearest float
    return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def _all_within(numbers: Floats, low: float, high: float) -> bool:
    return not len(numbers) or bool(low <= numbers.min() <= numbers.max() <= high)


def read_numbers(column: Column, refuse: Refuse) -> Floats:
    numbers = _floats(column)
    if _all_within(numbers, -event.MAX_NUMBER, event.MAX_NUMBER):
        return numbers
    doubtful = ~(np.abs(numbers) <= event.MAX_NUMBER)
    numbers = np.where(doubtful, np.nan, numbers)
    for rows, number in _by_rule(column, doubtful, _or_blank(event.read_number, np.nan), refuse):
        numbers[rows] = number
    return numbers


def _or_blank(read: Callable[[Any], Any], absent: Any) -> Callable[[Any], Any]:
    """The rule `read`, changed to give `absent` for a cell of spaces."""
    return lambda value: absent if isinstance(value, str) and value.isspace() else read(value)


def read_revisions(column: Column, refuse: Refuse) -> Array:
    numbers = _floats(column)
    whole = (np.abs(numbers) <= event.MAX_NUMBER) & (numbers == np.floor(numbers))
    revisions = np.where(whole, numbers, 0).astype(np.int64)
    for rows, revision in _by_rule(column, ~whole, _or_blank(event.read_revision, 0), refuse):
        revisions[rows] = revision
    return revisions


def read_voids(column: Column, refuse: Refuse) -> Array:
    if not isinstance(column, list) and column.type == pa.bool_():
        return np.array(column.fill_null(False).to_numpy(zero_copy_only=False))
    voids = np.zeros(len(column), bool)
    for rows, void in _by_rule(column, ~voids, _or_blank(event.read_void, False), refuse):
        voids[rows] = void
    return voids


def read_times(
    column: Column, refuse: Refuse, pattern: str | None, calendar: Calendar
) -> tuple[Array, Floats]:
    """Each time's kind, and its number."""
    instants = _instants(column, pattern is None, calendar)
    if instants is not None and _all_within(instants, times.EARLIEST, times.LATEST):
        return np.full(len(column), times.DATES, np.uint8), instants
    kinds, values = np.zeros(len(column), np.uint8), np.full(len(column), np.nan)
    if instants is not None:
        readable = (instants >= times.EARLIEST) & (instants <= times.LATEST)
        np.copyto(values, instants, where=readable)
        kinds += readable * np.uint8(times.DATES)
    elif pattern is None:
        times.from_numbers(numbers := np.array(_floats(column)), calendar.year_start, kinds, values)
        kinds[kinds == times.UNREADABLE] = times.NO_TIME
        if calendar.zone:
            values = np.where(times.is_epoch(numbers), times.on_clock(values, calendar), values)
    rule = partial(times.read_time, pattern=pattern, calendar=calendar)
    read = _or_blank(rule, (times.NO_TIME, np.nan))
    for rows, (kind, time) in _by_rule(column, kinds == times.NO_TIME, read, refuse):
        kinds[rows], values[rows] = kind, time
    return kinds, values


def read_days(column: Column, refuse: Refuse, pattern: str | None, calendar: Calendar) -> Array:
    """Each day's ordinal, or 0 where there is none."""
    found = np.zeros(len(column), np.int32)
    if (instants := _instants(column, pattern is None, calendar)) is not None:
        readable = (instants >= times.EARLIEST) & (instants <= times.LATEST)
        np.copyto(found, np.floor(instants / DAY) + EPOCH, "unsafe", where=readable)
    read = _or_blank(partial(read_day, pattern=pattern, calendar=calendar), 0)
    for rows, day in _by_rule(column, found == 0, read, refuse):
        found[rows] = day
    return found


def _instants(column: Column, from_text: bool, calendar: Calendar) -> Floats | None:
    """Microseconds since 1970, if the column holds dates or instants and nothing else."""
    if isinstance(column, list):
        return None
    if column.type == pa.string() and from_text:
        if (instants := _at_once(plain_cells.read_dates, column)) is not None:
            return instants
        for kind in (pa.date32(), pa.timestamp("us"), pa.timestamp("us", "UTC")):
            with contextlib.suppress(pa.ArrowInvalid):
                column.drop_null().slice(0, 16).cast(kind)  # a cast that fails on every row is slow
                return _instants(column.cast(kind), from_text, calendar)
    if column.type == pa.date32():
        return _floats(column.view(pa.int32())) * DAY
    if not (pa.types.is_timestamp(column.type) or column.type == pa.date64()):
        return None
    unit = getattr(column.type, "unit", "ms")
    if unit == "ns":
        instants = _floats(pc.divide(column.view(pa.int64()), 1000))
    else:
        instants = _floats(column.view(pa.int64())) * {"s": 1e6, "ms": 1e3, "us": 1.0}[unit]
    return times.on_clock(instants, calendar) if getattr(column.type, "tz", None) else instants


@inline
def is_plain_id(text: Any, start: int, stop: int) -> bool:
    """A quick test that an id is valid: it is not too long, and starts with visible ASCII."""
    return 0 < stop - start <= event.MAX_ID_BYTES and 32 < text[start] < 127


@kernel
def _doubt_ids(offsets: Array, text: Array, doubtful: Array) -> None:
    for row in range(len(doubtful)):
        doubtful[row] = not is_plain_id(text, offsets[row], offsets[row + 1])


def read_ids(column: Column, refuse: Refuse, read: Callable[[Any], Any]) -> pa.Array:
    if not isinstance(column, list) and pa.types.is_integer(column.type):
        return column.cast(pa.string())
    if isinstance(column, list) or column.type != pa.string():
        return read_texts(column, refuse, read)
    _doubt_ids(*text_buffers(column), doubtful := np.empty(len(column), bool))
    absent = [rows for rows, id_ in _by_rule(column, doubtful, read, refuse) if id_ is None]
    if not absent:
        return column
    return pc.if_else(np.isin(np.arange(len(column)), np.concatenate(absent)), None, column)


read_contract_ids = partial(read_ids, read=event.read_id)
read_event_ids = partial(read_ids, read=_or_blank(event.read_id, None))


def read_texts(column: Column, refuse: Refuse, read: Callable[[Any], Any]) -> pa.Array:
    """A column of what the rule makes of each value, which is text or None."""
    codes, texts = np.full(len(column), -1, np.int32), list[str]()
    for rows, text in _by_rule(column, codes < 0, read, refuse):
        if text is not None:
            codes[rows] = len(texts)
            texts.append(text)
    indices = pa.array(codes, mask=codes < 0)
    return pa.array(texts, pa.string()).take(indices)


def text_buffers(column: pa.Array) -> tuple[Array, Array]:
    """A string column's offsets and bytes, as read-only views."""
    _, offsets, text = column.buffers()
    return (
        read_only(np.frombuffer(offsets, np.int32, len(column) + 1, 4 * column.offset)),
        read_only(np.frombuffer(text or b"", np.uint8)),
    )


def filled_buffers(column: pa.Array | None, size: int) -> tuple[Array, Array]:
    """As `text_buffers`, where an absent value has no bytes. None is a column of absent values."""
    if column is None:
        return text_buffers(pa.nulls(size, pa.string()))
    return text_buffers(column.fill_null("") if column.null_count else column)


def in_one_piece(column: Any) -> Column:
    if not isinstance(column, pa.ChunkedArray):
        return column
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def scratch(size: int, kind: DTypeLike) -> Array:
    """An empty array from Arrow's pool, which reuses its pages where numpy would ask for new."""
    return np.frombuffer(pa.allocate_buffer(size * np.dtype(kind).itemsize), kind)
