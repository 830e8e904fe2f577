"""The event's rules, a column at a time.

Arrow converts the values that are plainly right. The others are doubtful, and each goes through
the rule for one value, so a column can be neither stricter nor looser than a single event.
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
_Rule: TypeAlias = Callable[[Any], Any]  # reads one value, or raises ValueError

_ARROW_TYPES = {
    str: pa.string(),
    int: pa.int64(),
    float: pa.float64(),
    bool: pa.bool_(),
    date: pa.date32(),
}
_OTHER_TEXT_TYPES = (pa.large_string(), pa.string_view(), pa.binary(), pa.large_binary())
_PLAIN_TEXT_TYPES = (pa.string(), pa.binary(), pa.large_binary())  # bytes if any is not UTF-8
_ISO_TYPES = (pa.date32(), pa.timestamp("us"), pa.timestamp("us", "UTC"))
_MICROSECONDS = {"s": 1e6, "ms": 1e3, "us": 1.0}
_TRIAL_ROWS = 16  # a cast that fails on every row is slow, so it is first tried on this many
_FIRST_VISIBLE = ord("!")
_LAST_VISIBLE = ord("~")


# Columns of any type


def plain(column: Column, to_end: bool = False) -> Column:
    """The column in the few types that the readers below know. Empty text is absent.

    A span of time is its first instant, or `to_end` its last day.
    """
    if not isinstance(column, list) and isinstance(column.type, pa.BaseExtensionType):
        column = unwrapped(column, to_end)
    if isinstance(column, list):
        array = _as_array(column)
        if array is None:
            return [None if isinstance(value, str) and not value else value for value in column]
        column = array

    if pa.types.is_dictionary(column.type):
        values = column.dictionary.cast(_without_views(column.type.value_type))
        column = values.take(column.indices)
    if pa.types.is_nested(column.type) and _without_views(column.type) != column.type:
        column = column.cast(_without_views(column.type))
    if column.type in _OTHER_TEXT_TYPES:
        with contextlib.suppress(pa.ArrowInvalid):
            column = column.cast(pa.string())
    if column.type in _PLAIN_TEXT_TYPES and _may_have_empty(column):
        is_empty = pc.equal(pc.binary_length(column), 0)
        column = pc.if_else(is_empty, None, column)
    return column


def _as_array(values: list[Any]) -> pa.Array | None:
    """A list as an Arrow array, or None if its values fit no one type."""
    # Left to guess the type, Arrow would take True for 1.0 and cut an instant down to its date.
    try:
        arrow_type = _arrow_type(values)
        if arrow_type is None:
            return None
        return pa.array(values, arrow_type)
    except (pa.ArrowException, OverflowError, UnicodeError):
        return None


def _arrow_type(values: list[Any]) -> pa.DataType | None:
    python_types = set(map(type, values)) - {type(None)}
    if python_types == {int, float}:
        return pa.float64()
    if python_types == {datetime}:
        return _instant_type(values)
    if len(python_types) == 1:
        return _ARROW_TYPES.get(python_types.pop())
    return None


def _instant_type(moments: list[datetime | None]) -> pa.DataType | None:
    """The type for instants. None if only some have a zone: the others are on the book's clock."""
    have_zones = {moment.utcoffset() is not None for moment in moments if moment}
    if have_zones == {True}:
        return pa.timestamp("us", "UTC")
    if have_zones == {False}:
        return pa.timestamp("us")
    return None


def _may_have_empty(column: pa.Array) -> bool:
    if column.type == pa.large_binary() or not len(column):  # `text_buffers` cannot read these
        return True
    offsets, _ = text_buffers(column)
    return bool((offsets[1:] == offsets[:-1]).any())


def _without_views(arrow_type: pa.DataType) -> pa.DataType:
    """The type without the string views that polars gives, which have no `take`."""
    if pa.types.is_struct(arrow_type):
        return pa.struct([field.with_type(_without_views(field.type)) for field in arrow_type])
    if pa.types.is_large_list(arrow_type) or pa.types.is_fixed_size_list(arrow_type):
        return pa.large_list(_without_views(arrow_type.value_type))
    if arrow_type == pa.string_view():
        return pa.large_string()
    return arrow_type


def is_present(column: Column) -> Array:
    if isinstance(column, list):
        return np.array([value is not None for value in column], bool)
    if not column.null_count:
        return np.ones(len(column), bool)
    return column.is_valid().to_numpy(zero_copy_only=False)


def take(column: Column, rows: Array) -> Column:
    if isinstance(column, list) or pa.types.is_string_view(column.type):
        column = plain(column)
    if isinstance(column, list):
        return [column[row] for row in rows]
    return column.take(rows)


def as_text(column: Column) -> pa.Array:
    """Each cell as a user would type it."""
    if not isinstance(column, list) and column.type == pa.string():
        return column
    column = plain(column)
    if not isinstance(column, list):
        try:
            return _cast_to_text(column)
        except pa.ArrowException:
            column = values_at(column, np.arange(len(column)))
    return pa.array([_cell_text(value) for value in column], pa.string())


def _cast_to_text(column: pa.Array) -> pa.Array:
    text = column.cast(pa.string())
    if pa.types.is_timestamp(column.type):  # midnight is written as its date
        return pc.replace_substring_regex(text, r" 00:00:00[.0]*$", "")
    return text


def _cell_text(value: object) -> str | None:
    if value is None:
        return None
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, float):
        return str(value).removesuffix(".0")
    return str(value).encode(errors="replace").decode()  # Arrow takes only valid UTF-8


def values_at(column: Column, rows: Array) -> list[Any]:
    """The Python values in these rows."""
    if isinstance(column, list):
        return [column[row] for row in rows]
    column = column.take(rows)
    try:
        return column.to_pylist(maps_as_pydicts="strict")
    except (ValueError, OverflowError, KeyError):  # such as a date that Python cannot hold
        return [_python_value(scalar) for scalar in column]


def _python_value(scalar: pa.Scalar) -> Any:
    try:
        return scalar.as_py(maps_as_pydicts="strict")
    except (ValueError, OverflowError, KeyError):
        return scalar  # which no rule accepts


def in_one_piece(column: Any) -> Column:
    if not isinstance(column, pa.ChunkedArray):
        return column
    if column.num_chunks == 1:
        return column.chunk(0)
    return column.combine_chunks()


# Buffers for kernels


def text_buffers(column: pa.Array) -> tuple[Array, Array]:
    """A string column's offsets and bytes, as read-only views."""
    _, offset_buffer, text_buffer = column.buffers()
    skipped = 4 * column.offset  # bytes of int32 offsets, where the column is a slice
    offsets = np.frombuffer(offset_buffer, np.int32, len(column) + 1, skipped)
    text = np.frombuffer(text_buffer or b"", np.uint8)
    return read_only(offsets), read_only(text)


def filled_buffers(column: pa.Array | None, size: int) -> tuple[Array, Array]:
    """As `text_buffers`, where an absent value has no bytes. None is a column of absent values."""
    if column is None:
        column = pa.nulls(size, pa.string())
    elif column.null_count:
        column = column.fill_null("")
    return text_buffers(column)


def scratch(size: int, kind: DTypeLike) -> Array:
    """An empty array from Arrow's pool, which reuses its pages where numpy would ask for new."""
    return np.frombuffer(pa.allocate_buffer(size * np.dtype(kind).itemsize), kind)


# Doubtful values


def _by_rule(
    column: Column, doubtful: Array, read: _Rule, refuse: Refuse
) -> Iterator[tuple[list[int], Any]]:
    """Apply the rule once to each distinct doubtful value, and yield its rows and the result.

    The rows whose value breaks the rule are refused.
    """
    rows = np.flatnonzero(doubtful)
    if len(rows):
        rows = rows[is_present(column)[rows]]
    if not len(rows):
        return

    distinct: dict[Any, tuple[Any, list[int]]] = {}
    for row, value in zip(rows.tolist(), values_at(column, rows), strict=True):
        _, rows_of_value = distinct.setdefault(_distinct_key(value), (value, []))
        rows_of_value.append(row)

    refused: dict[str, list[int]] = defaultdict(list)
    for value, rows_of_value in distinct.values():
        try:
            if isinstance(value, bytes):
                value = event.read_text(value)
            yield rows_of_value, read(value)
        except ValueError as error:
            refused[str(error)] += rows_of_value
    for reason, refused_rows in refused.items():
        refuse(np.sort(refused_rows), reason)


def _distinct_key(value: Any) -> Any:
    """A dictionary key for any value, even a list. It tells 1 from True and from "1"."""
    if type(value) in (str, int):
        return value
    if isinstance(value, np.ndarray):  # whose repr leaves values out
        return type(value), repr(value.tolist())
    return type(value), repr(value)


def _or_blank(read: _Rule, absent: Any) -> _Rule:
    """The rule `read`, changed to give `absent` for a cell of spaces."""

    def read_or_blank(value: Any) -> Any:
        if isinstance(value, str) and value.isspace():
            return absent
        return read(value)

    return read_or_blank


# Numbers, revisions and voids


def read_numbers(column: Column, refuse: Refuse) -> Floats:
    numbers = _plain_numbers(column)
    if _all_within(numbers, -event.MAX_NUMBER, event.MAX_NUMBER):
        return numbers
    doubtful = ~(np.abs(numbers) <= event.MAX_NUMBER)  # NaN too
    numbers = np.where(doubtful, np.nan, numbers)
    read = _or_blank(event.read_number, np.nan)
    for rows, number in _by_rule(column, doubtful, read, refuse):
        numbers[rows] = number
    return numbers


def read_revisions(column: Column, refuse: Refuse) -> Array:
    numbers = _plain_numbers(column)
    is_whole = (np.abs(numbers) <= event.MAX_NUMBER) & (numbers == np.floor(numbers))
    revisions = np.where(is_whole, numbers, 0).astype(np.int64)
    read = _or_blank(event.read_revision, 0)
    for rows, revision in _by_rule(column, ~is_whole, read, refuse):
        revisions[rows] = revision
    return revisions


def read_voids(column: Column, refuse: Refuse) -> Array:
    if not isinstance(column, list) and column.type == pa.bool_():
        return np.array(column.fill_null(False).to_numpy(zero_copy_only=False))
    voids = np.zeros(len(column), bool)
    every_row = np.ones(len(column), bool)
    read = _or_blank(event.read_void, False)
    for rows, void in _by_rule(column, every_row, read, refuse):
        voids[rows] = void
    return voids


def _plain_numbers(column: Column) -> Floats:
    """The plain numbers of a column, and NaN for all else."""
    if isinstance(column, list):
        return np.full(len(column), np.nan)
    if column.type == pa.string():
        return _numbers_in_text(column)
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        return _cast_to_floats(column)
    if pa.types.is_decimal(column.type):  # Arrow's direct cast can miss the nearest float
        return _cast_to_floats(column.cast(pa.string()))
    return np.full(len(column), np.nan)


def _numbers_in_text(column: pa.Array) -> Floats:
    numbers = _read_by_kernel(plain_cells.read_decimals, column)
    if numbers is not None:
        return numbers
    try:
        column.slice(0, _TRIAL_ROWS).cast(pa.float64())
        column = column.cast(pa.float64())
    except pa.ArrowInvalid:
        is_plain = pc.match_substring_regex(column, times.PLAIN_NUMBER)
        column = pc.if_else(is_plain, column, None)
    return _cast_to_floats(column)


def _cast_to_floats(column: pa.Array) -> Floats:
    return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def _read_by_kernel(
    read: Callable[[Array, Array, Floats], bool], column: pa.Array
) -> Floats | None:
    """A column of text as numbers, by a kernel of `plain_cells`. None if a cell is not plain."""
    numbers = np.empty(len(column))
    if not read(*text_buffers(column), numbers):
        return None
    if column.null_count:  # the bytes under a null may be anything
        numbers[~is_present(column)] = np.nan
    return numbers


def _all_within(numbers: Floats, low: float, high: float) -> bool:
    """Whether every number is within the bounds. NaN is not."""
    return not len(numbers) or bool(low <= numbers.min() <= numbers.max() <= high)


# Times and days


def read_times(
    column: Column, refuse: Refuse, pattern: str | None, calendar: Calendar
) -> tuple[Array, Floats]:
    """Each time's kind, and its number."""
    instants = _plain_instants(column, pattern, calendar)
    if instants is not None and _all_within(instants, times.EARLIEST, times.LATEST):
        return np.full(len(column), times.DATES, np.uint8), instants

    kinds = np.full(len(column), times.NO_TIME, np.uint8)
    values = np.full(len(column), np.nan)
    if instants is not None:
        is_date = _are_dates(instants)
        np.copyto(kinds, times.DATES, where=is_date)
        np.copyto(values, instants, where=is_date)
    elif pattern is None:
        numbers = np.array(_plain_numbers(column))  # always writable, for one compiled kernel
        times.from_numbers(numbers, calendar.year_start, kinds, values)
        kinds[kinds == times.UNREADABLE] = times.NO_TIME
        if calendar.zone:
            values = np.where(times.is_epoch(numbers), times.on_clock(values, calendar), values)

    rule = partial(times.read_time, pattern=pattern, calendar=calendar)
    read = _or_blank(rule, (times.NO_TIME, np.nan))
    for rows, (kind, time) in _by_rule(column, kinds == times.NO_TIME, read, refuse):
        kinds[rows] = kind
        values[rows] = time
    return kinds, values


def read_days(column: Column, refuse: Refuse, pattern: str | None, calendar: Calendar) -> Array:
    """Each day's ordinal, or 0 where there is none."""
    days = np.zeros(len(column), np.int32)
    instants = _plain_instants(column, pattern, calendar)
    if instants is not None:
        ordinals = np.floor(instants / DAY) + EPOCH
        np.copyto(days, ordinals, casting="unsafe", where=_are_dates(instants))
    read = _or_blank(partial(read_day, pattern=pattern, calendar=calendar), 0)
    for rows, day in _by_rule(column, days == 0, read, refuse):
        days[rows] = day
    return days


def _are_dates(instants: Floats) -> Array:
    return (instants >= times.EARLIEST) & (instants <= times.LATEST)


def _plain_instants(column: Column, pattern: str | None, calendar: Calendar) -> Floats | None:
    """Microseconds since 1970, if the column holds dates or instants and nothing else."""
    if isinstance(column, list):
        return None
    if column.type == pa.string() and pattern is None:
        return _instants_in_text(column, calendar)
    return _typed_instants(column, calendar)


def _instants_in_text(column: pa.Array, calendar: Calendar) -> Floats | None:
    instants = _read_by_kernel(plain_cells.read_dates, column)
    if instants is not None:
        return instants
    for arrow_type in _ISO_TYPES:
        with contextlib.suppress(pa.ArrowInvalid):
            column.drop_null().slice(0, _TRIAL_ROWS).cast(arrow_type)
            return _typed_instants(column.cast(arrow_type), calendar)
    return None


def _typed_instants(column: pa.Array, calendar: Calendar) -> Floats | None:
    if column.type == pa.date32():
        return _cast_to_floats(column.view(pa.int32())) * DAY
    if column.type == pa.date64():
        return _cast_to_floats(column.view(pa.int64())) * _MICROSECONDS["ms"]
    if not pa.types.is_timestamp(column.type):
        return None
    ticks = column.view(pa.int64())
    if column.type.unit == "ns":  # divided as integers, since a float cannot hold so many digits
        instants = _cast_to_floats(pc.divide(ticks, 1000))
    else:
        instants = _cast_to_floats(ticks) * _MICROSECONDS[column.type.unit]
    if column.type.tz:
        return times.on_clock(instants, calendar)
    return instants


# Ids and other text


def read_contract_ids(column: Column, refuse: Refuse) -> pa.Array:
    return _read_ids(column, refuse, event.read_id)


def read_event_ids(column: Column, refuse: Refuse) -> pa.Array:
    """A column of ids in which a cell of spaces is absent, where a contract's would be refused."""
    return _read_ids(column, refuse, _or_blank(event.read_id, None))


def _read_ids(column: Column, refuse: Refuse, read: _Rule) -> pa.Array:
    if not isinstance(column, list) and pa.types.is_integer(column.type):
        return column.cast(pa.string())
    if isinstance(column, list) or column.type != pa.string():
        return read_texts(column, refuse, read)

    doubtful = np.empty(len(column), bool)
    _mark_doubtful_ids(*text_buffers(column), doubtful)
    # The rule changes no text. It only refuses it, or finds it blank.
    blank_rows = []
    for rows, text in _by_rule(column, doubtful, read, refuse):
        if text is None:
            blank_rows += rows
    if not blank_rows:
        return column
    is_blank = np.zeros(len(column), bool)
    is_blank[blank_rows] = True
    return pc.if_else(is_blank, None, column)


@inline
def is_plain_id(text: Any, start: int, stop: int) -> bool:
    """A quick test that an id is valid: it is not too long, and starts with visible ASCII."""
    return 0 < stop - start <= event.MAX_ID_BYTES and _FIRST_VISIBLE <= text[start] <= _LAST_VISIBLE


@kernel
def _mark_doubtful_ids(offsets: Array, text: Array, doubtful: Array) -> None:
    for row in range(len(doubtful)):
        doubtful[row] = not is_plain_id(text, offsets[row], offsets[row + 1])


def read_texts(column: Column, refuse: Refuse, read: _Rule) -> pa.Array:
    """A column of what the rule makes of each value, which is text or None."""
    texts: list[str] = []
    places = np.full(len(column), -1, np.int32)  # of each row's text in `texts`, if it has one
    every_row = np.ones(len(column), bool)
    for rows, text in _by_rule(column, every_row, read, refuse):
        if text is not None:
            places[rows] = len(texts)
            texts.append(text)
    return pa.array(texts, pa.string()).take(pa.array(places, mask=places < 0))
