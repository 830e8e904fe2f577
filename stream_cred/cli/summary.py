"""What commands print for people."""

import math
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa

from stream_cred.cli.terminal import warned
from stream_cred.display import Fixed, grid, pairs
from stream_cred.engine.book import Book
from stream_cred.engine.intake.logs import Intake
from stream_cred.engine.model_changes import ModelChange
from stream_cred.engine.readable import Readable
from stream_cred.errors import counted, printable
from stream_cred.events.batch import ENCODING, FILTERED, SUM
from stream_cred.events.naming import FACTOR, simplified
from stream_cred.events.record import period_number
from stream_cred.events.times import DATES, show_time
from stream_cred.fitting.best import LEAST_PERIODS
from stream_cred.jit.compile import Floats
from stream_cred.models.base import Model
from stream_cred.models.estimation.deviance import NAMES
from stream_cred.models.registry import DEFAULT_MODEL
from stream_cred.report.ages import ages_to_list

_MOST_WHOLE_ROWS = 30  # a longer table would not fit a screen, so only its ends are shown
_END_ROWS = 10
_TEXT_WIDTH = 96
_SAMPLE_EVERY = 1000  # events
_MOST_TOTAL_ROWS = 3  # that are named, of those that were taken for totals
_SUM_DECIMALS = 6  # beyond these, a sum's digits are rounding error


# Models


def describe_changes(changes: Sequence[ModelChange]) -> str:
    """When each model came into force."""
    return pairs(
        (f"In force from {show_time(change.accepted_at, DATES)}", change.model.model)
        for change in changes
    )


def describe_figures(figures: Mapping[str, object]) -> str:
    return pairs((_label(key).capitalize(), value) for key, value in figures.items())


def describe_evidence(model: Model) -> str:
    # What is left of the evidence, once the parts with a layout of their own are out, is figures.
    figures = dict(model.evidence or {})
    findings = figures.pop("findings", [])
    candidates = figures.pop("candidates", [])
    valuations = figures.pop("valuation", {})
    figures.pop("control_totals", None)  # the account of the reading shows them
    figures |= figures.pop("adjustments", {})

    paragraphs = []
    if figures or not valuations:
        paragraphs.append(f"Evidence\n{describe_figures(figures)}")
    for target, estimates in valuations.items():
        paragraphs.append(_describe_valuation(target, estimates))
    if candidates:
        paragraphs.append(_describe_candidates(candidates))
    unsaid = [finding for finding in findings if finding not in warned]
    if unsaid:
        paragraphs.append(_bullets(unsaid))
    return "\n\n".join(paragraphs)


def _describe_candidates(candidates: Sequence[Mapping[str, Any]]) -> str:
    """A row for each, and a column for each key that any of them has."""
    keys = dict.fromkeys(key for candidate in candidates for key in candidate)
    columns = {}
    for key in keys:
        columns[_label(key)] = [candidate.get(key) for candidate in candidates]
    return grid(columns)


def _describe_valuation(target: str, estimates: Mapping[str, Any]) -> str:
    """What a fit estimated of a valuation, with the standard errors."""
    lines = [f"Valuation of {target}, on {estimates['valued_at']}"]
    if "trend" in estimates:
        rate = estimates["trend"]
        error = estimates["trend_error"]
        trend = f"{rate:+.2%} a year, with a standard error of {error:.2%}"
        lines.append(pairs([("Trend", trend)]))
    if "development" in estimates:
        step = estimates["step"]
        shares = estimates["development"]
        errors = estimates["development_errors"]
        ages = ages_to_list(len(shares), step)
        columns: dict[str, list[Any]] = {
            f"age in {step}s": ages,
            "on the books": [shares[age - 1] for age in ages],
            "std_error": [errors[age - 1] for age in ages],
        }
        lines.append(grid(columns))
    return "\n".join(lines)


def suggest_best(book: Book) -> str:
    """A line for a run that named no model, if its log is long enough to choose one by."""
    times = book.ledger.records(slice(book.ledger.linked))["time"]
    sample = times[::_SAMPLE_EVERY]  # which mostly settles it
    if _spans_enough_periods(book, sample) or _spans_enough_periods(book, times):
        return "\nWith this many periods, --model best often predicts better."
    return ""


def _spans_enough_periods(book: Book, times: Floats) -> bool:
    earliest = times.min(initial=math.inf)
    latest = times.max(initial=-math.inf)
    if not (math.isfinite(earliest) and math.isfinite(latest)):
        return False
    first = period_number(earliest, book.dated, book.basis.periods)
    last = period_number(latest, book.dated, book.basis.periods)
    return bool(last - first + 1 >= LEAST_PERIODS)


# Tables


def describe_backtest(table: pa.Table, periods: Sequence[str], target: str) -> str:
    scored = table.filter(table["actual_over_expected"].is_valid()).drop_columns("note")
    base = DEFAULT_MODEL if DEFAULT_MODEL in scored["model"].to_pylist() else "collective"
    notes = [
        f"Periods scored: {', '.join(periods)}. The deviance is the {NAMES[target]}; lower is "
        f"better. The difference, with its standard error, is to {base}."
    ]
    for row in table.to_pylist():
        if row["note"]:
            notes.append(f"{row['model']}: {row['note']}")
    return describe_table(scored, whole=True) + "\n\n" + _bullets(map(printable, notes))


def describe_premiums(table: pa.Table, readable: Readable, whole: bool = False) -> str:
    """The premium table. Its unit and valuation date are alike in every row, so are said once."""
    lines = []
    if readable.unit:
        lines.append(readable.unit)
    if "valued_at" in table.column_names:
        day = table["valued_at"][0].as_py() if len(table) else None
        if day:
            lines.append(f"Valued at the end of {day}")
        table = table.drop_columns("valued_at")
    lines.append(describe_table(readable.table(table), whole))
    return "\n".join(lines)


def describe_table(table: pa.Table, whole: bool = False) -> str:
    if whole or len(table) <= _MOST_WHOLE_ROWS:
        return grid(table.to_pydict())
    ends = pa.concat_tables([table[:_END_ROWS], table[-_END_ROWS:]])
    header, *rows = grid(ends.to_pydict()).split("\n")
    gap = f"  ... {len(table) - len(ends):,} more; --out FILE writes them all"
    return "\n".join([header, *rows[:_END_ROWS], gap, *rows[_END_ROWS:]])


# The account of a reading


def describe_intake(intake: Intake, rejects: Path | None, with_totals: bool = True) -> str:
    lines = list(_describe_sources(intake))
    if intake.skipped:
        skipped = counted(intake.skipped, "more row")
        lines.append(f"Skipped {skipped} as layout: titles, blanks, totals.")
    lines.append(_describe_outcomes(intake, rejects))
    account = "\n".join(map(printable, lines))
    if not with_totals:
        return account
    totals = grid(control_totals(intake.control_totals.lines()))
    return f"Control totals\n{totals}\n\n{account}"


def _describe_sources(intake: Intake) -> Iterator[str]:
    log = intake.log
    sources = zip(log.sources, log.layouts, intake.rows, intake.tallies, strict=True)
    for source, layout, rows, tally in sources:
        encoding = "".join(f" as {name}" for kind, name in tally if kind == ENCODING)
        fields = "; ".join(_describe_field(field, columns) for field, columns in layout.items())
        yield f"Read {counted(rows, 'row')} of {source.name}{encoding}: {fields}."

        total_rows = [place for kind, place in tally if kind == SUM]
        if total_rows:
            places = ", ".join(total_rows[:_MOST_TOTAL_ROWS])
            if len(total_rows) >= _MOST_TOTAL_ROWS:  # there may be more than the tally names
                places += ", ..."
            yield f"Took these for totals, by their sums: {places}"

        left_out = tally[FILTERED, ""]
        if left_out:
            yield f"Left out {counted(left_out, 'more row')} of it by --where."


def _describe_field(field: str, columns: Sequence[str]) -> str:
    """A field's name, with its columns unless it came from the one of that name."""
    if len(columns) == 1 and simplified(columns[0]) == simplified(field.removeprefix(FACTOR)):
        return field
    joint = ", " if field == "group" else "+"
    return f"{field} from {joint.join(columns)}"


def _describe_outcomes(intake: Intake, rejects: Path | None) -> str:
    outcomes = [f"{count:,} {status}" for status, count in intake.statuses.items() if count]
    if intake.summed:
        outcomes.append(f"{counted(intake.summed, 'payment')} added to their claims")
    if intake.known:
        outcomes.append(f"{intake.known:,} already in the store")
    if intake.bad.count:
        outcomes.append(f"{intake.bad.count:,} set aside in {rejects}")
    return f"Events: {', '.join(outcomes) or 'none new'}."


def control_totals(lines: Sequence[Mapping[str, Any]]) -> dict[str, list[Any]]:
    """The control totals as columns, without those that no file has."""
    columns = {}
    for name in lines[0]:
        values = [line[name] for line in lines]
        if all(value is None for value in values):
            continue
        is_sum = name in ("amount", "count", "exposure")
        columns[name] = _to_the_cent(values) if is_sum else values
    return columns


def _to_the_cent(sums: Sequence[float | None]) -> list[Fixed | None]:
    """Sums in full, so that they can be ticked off against their source."""
    are_whole = all(round(total or 0, _SUM_DECIMALS) % 1 == 0 for total in sums)
    decimals = 0 if are_whole else 2
    return [None if total is None else Fixed(total, decimals) for total in sums]


def _bullets(texts: Iterable[str]) -> str:
    wrapped = [textwrap.fill(f"- {text}", _TEXT_WIDTH, subsequent_indent="  ") for text in texts]
    return "\n".join(wrapped)


def _label(key: str) -> str:
    return key.replace("_", " ")
