"""An explanation, laid out for a terminal."""

from collections.abc import Iterator, Sequence

import pyarrow as pa

from stream_cred.cli.summary import describe_table
from stream_cred.models.base import Model

_FACTORS = ["earned_factor", "reported_factor", "trend_factor"]
_STEPS = ["time", "event_id", "revision", "reported", "status", "amount", "count", "exposure"]
_STEPS += ["gain", "before", "after", "group", "factors"]
_RULES = {
    "exposure": "valued = exposure * earned * reported * trend",
    "amount": "valued = amount * earned / reported / trend",
}


def describe_steps(steps: pa.Table, model: Model) -> Iterator[str]:
    """One table. Under a valuation that would be too wide, so the factors get their own."""
    if not model.valuation:
        yield _table(steps, steps.column_names)
        return
    left = steps.filter(steps["earned_factor"].is_valid())
    for part in model._models:
        field = "amount" if part.target == "severity" else "exposure"
        if len(own := left.filter(left[field].is_valid())):
            yield _worths(own, field)
        left = left.filter(left[field].is_null())
    steps = steps.rename_columns({"premium_before": "before", "premium_after": "after"})
    yield f"The premium before and after each event\n{_table(steps, _STEPS)}"


def _worths(steps: pa.Table, field: str) -> str:
    columns = {name: steps[name] for name in ("time", "until", "event_id", field)}
    columns |= {name.removesuffix("_factor"): steps[name] for name in _FACTORS}
    table = pa.table(columns | {"valued": steps[f"valued_{field}"]})
    return f"What each {field} is worth: {_RULES[field]}\n{_table(table, table.column_names)}"


def _table(table: pa.Table, names: Sequence[str]) -> str:
    used = [name for name in names if table[name].null_count < len(table)]
    return describe_table(table.select(used), whole=True)
