"""The report's sections on the premiums: how they are blended, how they moved, and all of them."""

import json
from base64 import b64encode
from collections.abc import Iterator

import pyarrow as pa

from stream_cred.errors import counted
from stream_cred.report import charts, figures
from stream_cred.report.contents import Contents
from stream_cred.report.markup import figure, grid, heading, image, paragraph, side_by_side


def blending(contents: Contents) -> Iterator[str]:
    pictures = []
    if contents.has_credibility:
        chart = charts.credibility(contents.premiums, _weight_unit(contents))
        caption = "The more a contract weighs, the more its own experience counts."
        pictures.append(figure(chart, caption))

    chart = charts.shrinkage(contents.readable.table(contents.premiums))
    caption = "Premiums are drawn from each contract's own experience towards the collective."
    if len(contents.premiums) > charts.MOST_UNCROPPED:
        caption += " The most extreme contracts are not shown."
    pictures.append(figure(chart, caption))
    yield side_by_side(pictures)


def _weight_unit(contents: Contents) -> str:
    model = contents.book.model
    unit = figures.unit_of(model)
    if contents.valued_book and model.target != "severity":
        return f"used-up {unit}"
    return unit


def over_time(contents: Contents) -> Iterator[str]:
    forecasts = contents.forecasts
    if forecasts is None or len(forecasts.periods) < 2:
        yield paragraph("The log does not span two periods.")
        return
    yield paragraph(
        "The largest contract and some smaller ones, under today's structure parameters. The "
        "line is the premium after each period, the band one standard error either side, and "
        "the dots each period's own experience."
    )
    paths = figures.paths(contents.book, forecasts, contents.premiums, contents.readable.per)
    yield side_by_side(
        image(charts.premium_path(path), f"The premium of contract {path.contract_id}")
        for path in paths
    )

    yield heading(f"Largest movers in {forecasts.show(forecasts.periods[-1])}")
    movers = figures.movers(contents.book, forecasts, contents.premiums)
    if len(movers):
        yield grid(contents.readable.scaled(movers, ["before", "now"]))
    else:
        yield paragraph("No premium moved.")


def whole_table(contents: Contents) -> Iterator[str]:
    """The premium table, embedded as data. The script table.js shows a page of it at a time."""
    table = contents.readable.table(contents.premiums)
    yield (
        '<p class="controls"><input id="search" type="search" placeholder="Search by contract" '
        'aria-label="Search by contract"><button id="back">Previous</button>'
        '<button id="on">Next</button></p>'
        '<div class="scroll"><table id="premiums"></table></div>'
        f'<p id="shown" aria-live="polite">{counted(len(table), "contract")}.</p>'
        f'<script id="data" type="application/json">{_as_json(table)}</script>'
    )


def _as_json(table: pa.Table) -> str:
    """The ids, and each column of numbers as the base64 of its little-endian doubles."""
    columns = {}
    for name in table.column_names:
        is_empty = table[name].null_count == len(table)
        if is_empty or name in ("contract_id", "valued_at"):
            continue
        doubles = figures.floats(table, name).astype("<f8")
        columns[name] = b64encode(doubles.tobytes()).decode()
    text = json.dumps({"ids": table["contract_id"].to_pylist(), "columns": columns})
    return text.replace("<", "\\u003c")  # or an id could close the script's tag
