"""What commands print for people."""

import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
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
from stream_cred.events.record import MONTHS, period_number
from stream_cred.events.times import DATES, show_time
from stream_cred.fitting.best import LEAST_PERIODS
from stream_cred.models.base import Model
from stream_cred.models.estimation.deviance import NAMES
from stream_cred.models.registry import DEFAULT_MODEL

_ENDS = 10  # rows shown from each end of a long table
_WIDTH = 96


def describe_changes(changes: Sequence[ModelChange]) -> str:
    """When each model came into force."""
    return pairs(
        (f"In force from {show_time(change.accepted_at, DATES)}", change.model.model)
        for change in changes
    )


def describe_figures(figures: Mapping[str, object]) -> str:
    return pairs((_label(key).capitalize(), value) for key, value in figures.items())


def describe_evidence(model: Model) -> str:
    evidence = dict(model.evidence or {})
    findings, candidates = evidence.pop("findings", []), evidence.pop("candidates", [])
    findings = [finding for finding in findings if finding not in warned]
    valuations = evidence.pop("valuation", {})
    evidence.pop("control_totals", None)  # the account of the reading shows them
    evidence |= evidence.pop("adjustments", {})
    parts = ["Evidence\n" + describe_figures(evidence)] if evidence or not valuations else []
    parts += [_describe_valuation(target, figures) for target, figures in valuations.items()]
    if candidates:
        keys = list(dict.fromkeys(key for candidate in candidates for key in candidate))
        parts.append(grid({_label(key): [c.get(key) for c in candidates] for key in keys}))
    if findings:
        parts.append(_bullets(findings))
    return "\n\n".join(parts)


def _describe_valuation(target: str, figures: Mapping[str, Any]) -> str:
    """What a fit estimated of a valuation, with the standard errors."""
    lines = [f"Valuation of {target}, on {figures['valued_at']}"]
    if "trend" in figures:
        trend = (
            f"{figures['trend']:+.2%} a year, with a standard error of {figures['trend_error']:.2%}"
        )
        lines.append(pairs([("Trend", trend)]))
    if "development" in figures:
        shares, errors = figures["development"], figures["development_errors"]
        per_year = 12 // MONTHS[figures["step"]]
        # Every step of the first year, and then the end of each year.
        ages = [n for n in range(1, len(shares) + 1) if n <= per_year or n % per_year == 0]
        table: dict[str, list[Any]] = {f"age in {figures['step']}s": ages}
        table["on the books"] = [shares[n - 1] for n in ages]
        table["std_error"] = [errors[n - 1] for n in ages]
        lines.append(grid(table))
    return "\n".join(lines)


def describe_backtest(table: pa.Table, periods: Sequence[str], target: str) -> str:
    scored = table.filter(table["actual_over_expected"].is_valid()).drop_columns("note")
    base = DEFAULT_MODEL if DEFAULT_MODEL in scored["model"].to_pylist() else "collective"
    notes = [
        f"Periods scored: {', '.join(periods)}. The deviance is the {NAMES[target]}; lower is "
        f"better. The difference, with its standard error, is to {base}.",
        *(f"{row['model']}: {row['note']}" for row in table.to_pylist() if row["note"]),
    ]
    return describe_table(scored, whole=True) + "\n\n" + _bullets(map(printable, notes))


def _bullets(texts: Iterable[str]) -> str:
    return "\n".join(textwrap.fill(f"- {text}", _WIDTH, subsequent_indent="  ") for text in texts)


def describe_premiums(table: pa.Table, readable: Readable, whole: bool = False) -> str:
    """The unit and the valuation date are the same in every row, so they are said once."""
    heading = [readable.unit] if readable.unit else []
    if "valued_at" in table.column_names:
        days = table["valued_at"][:1].drop_null().to_pylist()
        heading += [f"Valued at the end of {day}" for day in days]
        table = table.drop_columns("valued_at")
    return "\n".join([*heading, describe_table(readable.table(table), whole)])


def suggest_best(book: Book) -> str:
    """A line for a run that named no model, if its log is long enough to choose one by."""
    times = book.ledger.records(slice(book.ledger.linked))["time"]
    for some in (times[::1000], times):  # a sample mostly settles it
        ends = (some.min(initial=math.inf), some.max(initial=-math.inf))
        if all(map(math.isfinite, ends)):
            first, last = (period_number(end, book.dated, book.basis.periods) for end in ends)
            if last - first + 1 >= LEAST_PERIODS:
                return "\nWith this many periods, --model best often predicts better."
    return ""


def describe_table(table: pa.Table, whole: bool = False) -> str:
    if whole or len(table) <= 3 * _ENDS:
        return grid(table.to_pydict())
    ends = pa.concat_tables([table[:_ENDS], table[-_ENDS:]])
    lines = grid(ends.to_pydict()).split("\n")
    lines.insert(_ENDS + 1, f"  ... {len(table) - 2 * _ENDS:,} more; --out FILE writes them all")
    return "\n".join(lines)


def control_totals(lines: Sequence[Mapping[str, Any]]) -> dict[str, list[Any]]:
    """The columns that some file has. Sums are shown to the cent, to be ticked off."""
    table = {key: [line[key] for line in lines] for key in lines[0]}
    for key in ("amount", "count", "exposure"):
        are_whole = all(round(total or 0, 6) % 1 == 0 for total in table[key])
        table[key] = [
            total if total is None else Fixed(total, 0 if are_whole else 2) for total in table[key]
        ]
    return {key: column for key, column in table.items() if any(v is not None for v in column)}


def describe_intake(intake: Intake, rejects: Path | None, with_totals: bool = True) -> str:
    lines, log = [], intake.log
    for source, layout, rows, tally in zip(
        log.sources, log.layouts, intake.rows, intake.tallies, strict=True
    ):
        fields = [
            name
            if [*map(simplified, held)] == [simplified(name.removeprefix(FACTOR))]
            else f"{name} from {(', ' if name == 'group' else '+').join(held)}"
            for name, held in layout.items()
        ]
        encoding = "".join(f" as {name}" for what, name in tally if what == ENCODING)
        lines.append(
            f"Read {counted(rows, 'row')} of {source.name}{encoding}: {'; '.join(fields)}."
        )
        if sums := [place for what, place in tally if what == SUM]:
            more = ", ..." * (len(sums) > 2)
            lines.append(f"Took these for totals, by their sums: {', '.join(sums[:3])}{more}")
        if left_out := tally[FILTERED, ""]:
            lines.append(f"Left out {counted(left_out, 'more row')} of it by --where.")
    counts = [f"{count:,} {status}" for status, count in intake.statuses.items() if count]
    if intake.summed:
        counts.append(f"{counted(intake.summed, 'payment')} added to their claims")
    if intake.known:
        counts.append(f"{intake.known:,} already in the store")
    if intake.bad.count:
        counts.append(f"{intake.bad.count:,} set aside in {rejects}")
    if intake.skipped:
        lines.append(
            f"Skipped {counted(intake.skipped, 'more row')} as layout: titles, blanks, totals."
        )
    text = "\n".join(map(printable, [*lines, f"Events: {', '.join(counts) or 'none new'}."]))
    if not with_totals:
        return text
    return f"Control totals\n{grid(control_totals(intake.control_totals.lines()))}\n\n{text}"


def _label(key: str) -> str:
    return key.replace("_", " ")
