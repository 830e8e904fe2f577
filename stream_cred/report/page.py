"""The report as one HTML file that loads nothing. Every user's text passes through `escape`."""

from collections.abc import Iterator
from html import escape
from importlib.resources import files

import pyarrow as pa

from stream_cred.display import cells
from stream_cred.events.days import show_day
from stream_cred.report import backtest, headlines, parameters, periods, premiums, valuation
from stream_cred.report.contents import Contents
from stream_cred.report.markup import bullets, content_hash, grid, paragraph


def html(contents: Contents) -> str:
    style = files(__package__).joinpath("page.css").read_text("utf-8")
    script = files(__package__).joinpath("table.js").read_text("utf-8")
    policy = (
        "default-src 'none'; img-src data:; style-src 'unsafe-inline'; "
        f"script-src {content_hash(script)}"
    )
    title = escape(", ".join(contents.file_names))
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        '<link rel="icon" href="data:,">'
        f"<title>Credibility report: {title}</title>"
        f"<style>{style}</style></head><body>"
        f"<header>{''.join(_header(contents))}</header>"
        f"<main>{''.join(_sections(contents))}</main>"
        f"<script>{script}</script></body></html>"
    )


def _header(contents: Contents) -> Iterator[str]:
    yield "<h1>Credibility report</h1>"
    subject = ", ".join(contents.file_names)
    if contents.valued_book:
        subject += f", valued at the end of {show_day(contents.valued_book.day)}"
    yield paragraph(subject)
    if contents.readable.unit:
        yield paragraph(contents.readable.unit)
    yield headlines.tiles(contents)


def _sections(contents: Contents) -> Iterator[str]:
    """A section that has nothing to show is left out."""
    writers = {
        "The model": parameters.section,
        "Data and warnings": _data,
        "Period by period": _periods,
        "Development and trend": _valuation,
        "How experience becomes a premium": premiums.blending,
        "Does it predict?": backtest.section,
        "Premiums over time": premiums.over_time,
        "Every premium": premiums.whole_table,
    }
    for title, write in writers.items():
        content = "".join(write(contents))
        if content:
            yield f"<section><h2>{title}</h2>{content}</section>"


def _data(contents: Contents) -> Iterator[str]:
    yield bullets(contents.account.splitlines())
    yield paragraph("Control totals, to reconcile with the source of each file:")
    totals = {name: cells(column) for name, column in contents.control_totals.items()}
    yield grid(pa.table(totals))
    for warning in contents.warnings:
        yield f'<p class="warning">{escape(warning)}</p>'
    if not contents.warnings:
        yield paragraph("Nothing in the data called for a warning.")
    if not contents.valued_book:
        yield paragraph(
            "The model has no valuation, so all cover is taken as earned, and amounts as "
            "fully developed and at today's prices."
        )


def _periods(contents: Contents) -> Iterator[str]:
    model = contents.book.model
    if contents.valued_book:
        yield from periods.valued(model, contents.valued_book, contents.book_per)
    elif contents.forecasts:
        yield periods.as_booked(model, contents.forecasts.experience, contents.book_per)


def _valuation(contents: Contents) -> Iterator[str]:
    if contents.valued_book:
        yield from valuation.section(contents.book.model, contents.valued_book, contents.book_per)
