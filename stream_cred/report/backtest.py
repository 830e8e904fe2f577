"""The report's section on the backtest: how well each model predicted the last periods."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from stream_cred.fitting.backtest import Backtest
from stream_cred.fitting.candidates import COLLECTIVE
from stream_cred.models.estimation.deviance import NAMES
from stream_cred.report import charts, figures
from stream_cred.report.contents import Contents
from stream_cred.report.figures import floats
from stream_cred.report.markup import bullets, figure, grid, paragraph, side_by_side

# Each heading, and its column in the backtest's table.
_SCORES = {"deviance": "relative", "actual / expected": "actual_over_expected", "Gini": "gini"}
# A note starts with its reason. The remedy that follows is of no use to the report's reader.
_SENTENCES_OF_REASON = 2


def section(contents: Contents) -> Iterator[str]:
    backtest = contents.backtest
    if isinstance(backtest, str):
        yield paragraph(f"There is no backtest. {backtest}")
        return
    yield paragraph(
        f"Each model predicted {', '.join(backtest.periods)} from the periods before, and is "
        f"scored by the {NAMES[contents.book.basis.target]} deviance: the lower the better."
    )
    scored = backtest.table.filter(backtest.table["relative"].is_valid()).sort_by("deviance")
    label = contents.candidate.label
    deviances = _deviance_figure(backtest, scored, label)
    deciles = _decile_figure(backtest, label, contents.book_per)
    yield side_by_side([deviances, deciles])
    yield _score_grid(scored)
    yield bullets(_notes(backtest))


def _deviance_figure(backtest: Backtest, scored: pa.Table, label: str) -> str:
    collective = backtest.table.to_pylist()[0]  # it always comes first
    margins = 2 * floats(scored, "std_error") / (collective["deviance"] or 1)
    chart = charts.backtest(
        scored["model"].to_pylist(), floats(scored, "relative"), np.nan_to_num(margins), label
    )
    caption = (
        "This report's model is orange. A line spans two standard errors either side of the "
        f"difference from buhlmann-straub (B-S). Bars end at {charts.LONGEST_BAR}."
    )
    return figure(chart, caption)


def _decile_figure(backtest: Backtest, label: str, per: float) -> str:
    if label not in backtest.premiums:  # the model could not be fitted to the earlier periods
        label = COLLECTIVE
    deciles = figures.deciles(backtest.actual, backtest.premiums[label])
    chart = charts.deciles(deciles.actual * per, deciles.expected * per)
    return figure(chart, f"What {label} expected in those periods, and what happened.")


def _score_grid(scored: pa.Table) -> str:
    columns = {"model": scored["model"].to_pylist()}
    for heading, name in _SCORES.items():
        columns[heading] = [_score_text(score) for score in scored[name].to_pylist()]
    return grid(pa.table(columns))


def _score_text(score: float | None) -> str:
    return "" if score is None else f"{score:.3f}"


def _notes(backtest: Backtest) -> Iterator[str]:
    for row in backtest.table.to_pylist():
        if row["note"]:
            sentences = row["note"].split(". ")[:_SENTENCES_OF_REASON]
            yield f"{row['model']}: {'. '.join(sentences)}"
