"""An explanation, laid out for a terminal."""

from collections.abc import Iterator

import pyarrow as pa

from stream_cred.cli.summary import describe_table
from stream_cred.models.base import Model

_FACTORS = ["earned_factor", "reported_factor", "trend_factor"]
_STEP_COLUMNS = [
    "time",
    "event_id",
    "revision",
    "reported",
    "status",
    "amount",
    "count",
    "exposure",
    "gain",
    "before",
    "after",
    "group",
    "factors",
]
_RULES = {
    "exposure": "valued = exposure * earned * reported * trend",
    "amount": "valued = amount * earned / reported / trend",
}


def describe_steps(steps: pa.Table, model: Model) -> Iterator[str]:
    """The steps as one table. Under a valuation that would be too wide, so it is split."""
    if not model.valuation:
        yield _without_empty_columns(steps)
        return
    yield from _describe_worths(steps, model)
    steps = steps.rename_columns({"premium_before": "before", "premium_after": "after"})
    table = _without_empty_columns(steps.select(_STEP_COLUMNS))
    yield f"The premium before and after each event\n{table}"


def _describe_worths(steps: pa.Table, model: Model) -> Iterator[str]:
    """A table of factors for each part of the model. An event is in the first that values it."""
    remaining = steps.filter(steps["earned_factor"].is_valid())
    for part in model._models:
        field = "amount" if part.target == "severity" else "exposure"
        valued = remaining.filter(remaining[field].is_valid())
        remaining = remaining.filter(remaining[field].is_null())
        if len(valued):
            table = _without_empty_columns(_factors_of(valued, field))
            yield f"What each {field} is worth: {_RULES[field]}\n{table}"


def _factors_of(steps: pa.Table, field: str) -> pa.Table:
    columns = {name: steps[name] for name in ("time", "until", "event_id", field)}
    for name in _FACTORS:
        columns[name.removesuffix("_factor")] = steps[name]
    columns["valued"] = steps[f"valued_{field}"]
    return pa.table(columns)


def _without_empty_columns(table: pa.Table) -> str:
    used = [name for name in table.column_names if table[name].null_count < len(table)]
    return describe_table(table.select(used), whole=True)
