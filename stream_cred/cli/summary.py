"""What commands print for people."""

import math
import textwrap
from collections.abc import Iterable, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import pyarrow as pa
from rich.cells import cell_len

from stream_cred.book import ModelChange
from stream_cred.cli.terminal import warned
from stream_cred.errors import counted
from stream_cred.events.event import printable
from stream_cred.events.layout import FACTOR, simplified
from stream_cred.events.record import TARGETS
from stream_cred.events.times import DATES, read_time, show_time
from stream_cred.fitting.deviance import NAMES
from stream_cred.intake import Intake
from stream_cred.models.base import Model

_ENDS = 10  # rows shown from each end of a long table
_WIDTH = 96


def describe_model(model: Model) -> str:
    total, weight = TARGETS[model.target]
    title = f"Model {model.model}, for {model.target}: {total} per unit of {weight}"
    if model.tariff:
        title += f", relative to a tariff on {printable(', '.join(model.tariff.columns))}"
    return title + "\n" + _pairs(model._describe())


def describe_changes(changes: Sequence[ModelChange]) -> str:
    """When each model came into force."""
    return _pairs(
        (f"In force from {show_time(change.accepted_at, DATES)}", change.model.model)
        for change in changes
    )


def describe_evidence(model: Model) -> str:
    evidence = dict(model.evidence or {})
    findings, candidates = evidence.pop("findings", []), evidence.pop("candidates", [])
    findings = [finding for finding in findings if finding not in warned]
    parts = ["Evidence\n" + _pairs((_label(key).capitalize(), v) for key, v in evidence.items())]
    if candidates:
        keys = list(dict.fromkeys(key for candidate in candidates for key in candidate))
        parts.append(_grid({_label(key): [c.get(key) for c in candidates] for key in keys}))
    if findings:
        parts.append(_bullets(findings))
    return "\n\n".join(parts)


def describe_backtest(table: pa.Table, periods: Sequence[str], target: str) -> str:
    scored = table.filter(table["actual_over_expected"].is_valid()).drop_columns("note")
    base = "buhlmann-straub" if "buhlmann-straub" in scored["model"].to_pylist() else "collective"
    notes = [
        f"Periods scored: {', '.join(periods)}. The deviance is the {NAMES[target]}; lower is "
        f"better. The difference, with its standard error, is to {base}.",
        *(f"{row['model']}: {row['note']}" for row in table.to_pylist() if row["note"]),
    ]
    return describe_table(scored, whole=True) + "\n\n" + _bullets(map(printable, notes))


def _bullets(texts: Iterable[str]) -> str:
    return "\n".join(textwrap.fill(f"- {text}", _WIDTH, subsequent_indent="  ") for text in texts)


def describe_table(table: pa.Table, whole: bool = False) -> str:
    if whole or len(table) <= 3 * _ENDS:
        return _grid(table.to_pydict())
    ends = pa.concat_tables([table[:_ENDS], table[-_ENDS:]])
    lines = _grid(ends.to_pydict()).split("\n")
    lines.insert(_ENDS + 1, f"  ... {len(table) - 2 * _ENDS:,} more; --out FILE writes them all")
    return "\n".join(lines)


def describe_intake(intake: Intake, rejects: Path | None) -> str:
    lines = []
    for source, layout, rows in zip(
        intake.log.sources, intake.log.layouts, intake.rows, strict=True
    ):
        fields = [
            name
            if simplified(held[0]) == simplified(name.removeprefix(FACTOR))
            else f"{name} from {', '.join(held)}"
            for name, held in layout.items()
        ]
        lines.append(f"Read {counted(rows, 'row')} of {source.name}: {'; '.join(fields)}.")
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
    return "\n".join(map(printable, [*lines, f"Events: {', '.join(counts) or 'none new'}."]))


def _label(key: str) -> str:
    return key.replace("_", " ")


def _pairs(pairs: Iterable[tuple[str, Any]]) -> str:
    shown = [(name, _cells([value])[0]) for name, value in pairs]
    width = max((len(name) for name, _ in shown), default=0)
    return "\n".join(f"  {name:<{width}}  {value}" for name, value in shown)


def _grid(columns: dict[str, list[Any]]) -> str:
    """Text to the left and numbers to the right. Nothing is cut short or wrapped."""
    padded = []
    for name, values in columns.items():
        cells = [name, *_cells([*map(str, values)] if name == "revision" else values)]
        width, left = max(map(cell_len, cells)), any(isinstance(value, str) for value in values)
        gaps = (" " * (width - cell_len(cell)) for cell in cells)
        padded.append([c + gap if left else gap + c for c, gap in zip(cells, gaps, strict=True)])
    return "\n".join(("  " + "  ".join(row)).rstrip() for row in zip(*padded, strict=True))


def _cells(values: Sequence[Any]) -> list[str]:
    """A column's values, its numbers to one precision: six digits of a typical one."""
    numbers = [value for value in values if isinstance(value, float) and math.isfinite(value)]
    sizes = sorted(abs(number) for number in numbers if number) or [1.0]
    decimals = max(5 - math.floor(math.log10(sizes[len(sizes) // 2])), 0)
    if all(number.is_integer() for number in numbers):
        decimals = 0
    form = ".5e" if decimals > 9 or sizes[-1] >= 1e15 else f",.{decimals}f"

    def show(value: Any) -> str:
        if isinstance(value, float):
            return format(value, form)
        if isinstance(value, bool):
            return "yes" if value else ""
        if isinstance(value, datetime):
            return show_time(read_time(value)[1], DATES)
        if isinstance(value, int):
            return f"{value:,}"
        return "" if value is None else printable(str(value))

    return [show(value) for value in values]
