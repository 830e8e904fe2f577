"""The report as one HTML file that loads nothing. Every user's text passes through `escape`."""

import json
from base64 import b64encode
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from html import escape
from importlib.resources import files
from typing import Any

import numpy as np
import pyarrow as pa

from stream_cred.display import cells
from stream_cred.engine.book import Book
from stream_cred.engine.readable import Readable
from stream_cred.errors import counted
from stream_cred.events.days import show_day
from stream_cred.fitting.backtest import Backtest
from stream_cred.fitting.forecasts import COLLECTIVE, Candidate, Forecasts
from stream_cred.fitting.valuing import Valuing
from stream_cred.models.estimation.balance import RATIO
from stream_cred.models.estimation.deviance import NAMES
from stream_cred.report import charts, findings, periods, valuation
from stream_cred.report.markup import bullets, content_hash, figure, grid, image, words

_SCORES = {"deviance": "relative", "actual / expected": "actual_over_expected", "Gini": "gini"}
_MEANINGS = {
    "Collective premium": "The rate for a contract without experience, before any excess.",
    "Variance within contracts": "How far one unit of a contract's experience varies by chance.",
    "Variance between contracts": "How far the contracts' true rates differ from each other.",
    "Weight for 50% credibility": "A contract this large is rated half on its own experience.",
    "Cap on each amount": "No single amount counts for more than this.",
    "Excess": "What the cap cuts off, shared among all contracts.",
    "Half-life": "Experience this old counts half.",
    "Family": "The shape of the claims' distribution.",
    "Gain": "The rule for how far each claim moves the premium.",
    "Balancing factor": "Makes the premiums add up to the claims.",
    "Years start in": "The month in which each of the book's years begins.",
    "Time zone": "The clock by which days and periods are cut.",
    "Least premium": "No premium is below this.",
    "Persistence": "How much of a contract's difference from the book lasts into the next period.",
    "Share of Bühlmann-Straub": "So much of each premium weighs all periods alike.",
    "On the books": "The share of the final total that is known at each age.",
    "Trend": "The change in the book's rate.",
    "Years ahead": "From the valuation date to the middle of the cover that is priced.",
    "Window": "Only cover and claims in these months count.",
}


@dataclass
class Report:
    book: Book
    table: pa.Table  # the premium table
    readable: Readable
    sources: Sequence[str]
    account: str  # the summary of how many rows were read, applied and refused
    control_totals: dict[str, list[Any]]
    warnings: Sequence[str]
    own: Candidate  # the book's model, as it stands in the backtest
    forecasts: Forecasts | None  # None without times
    backtest: Backtest | str  # or why there is none
    valuing: Valuing | None  # None without a valuation

    def html(self) -> str:
        style, script = (
            files(__package__).joinpath(n).read_text("utf-8") for n in ("page.css", "table.js")
        )
        policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; "
        policy += f"script-src {content_hash(script)}"
        title = escape(", ".join(self.sources))
        day = f", valued at the end of {show_day(self.valuing.view.day)}" if self.valuing else ""
        unit = self.readable.unit and words(self.readable.unit)
        sections = "".join(
            f"<section><h2>{name}</h2>{content}</section>"
            for name, parts in (
                ("The model", self._model()),
                ("Data and warnings", self._data()),
                ("Period by period", self._periods()),
                ("Development and trend", self._valuation()),
                ("How experience becomes a premium", self._blending()),
                ("Does it predict?", self._backtest()),
                ("Premiums over time", self._over_time()),
                ("Every premium", self._premiums()),
            )
            if (content := "".join(parts))
        )
        return (
            '<!doctype html><html lang="en"><head><meta charset="utf-8">'
            f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f'<link rel="icon" href="data:,"><title>Credibility report: {title}</title>'
            f"<style>{style}</style></head><body><header><h1>Credibility report</h1>"
            f"<p>{title}{day}</p>{unit}{self._headlines()}</header><main>{sections}</main>"
            f"<script>{script}</script></body></html>"
        )

    def _headlines(self) -> str:
        figures = {"contracts": f"{len(self.table):,}"}
        figures["events"] = f"{int(findings.floats(self.table, 'events').sum()):,}"
        if self._has_credibility:
            median = np.nanmedian(findings.floats(self.table, "credibility"))
            figures["median credibility"] = f"{median:.0%}"
        if (ratio := (self.book.model.evidence or {}).get(RATIO)) is not None:
            figures["premiums over losses, in the fit"] = f"{ratio:.1%}"
        figures |= self._verdict()
        tiles = (f"<div><b>{value}</b>{name}</div>" for name, value in figures.items())
        return f'<div class="tiles">{"".join(tiles)}</div>'

    def _verdict(self) -> dict[str, str]:
        """The backtest fits a model anew for each period, so its gain may not be this one's."""
        rates = findings.floats(self.table, "relativity" if self.book.basis.tariff else "premium")
        if len(rates) > 1 and np.ptp(rates) <= 1e-6 * np.abs(rates).max():
            return {"for all: experience earns no credibility": "one rate"}
        rows = [] if isinstance(self.backtest, str) else self.backtest.table.to_pylist()
        for row in rows:
            if row["model"] == self.own.label and (relative := row["relative"]) is not None:
                way = "less" if relative <= 1 else "more"
                seen = ", on periods that it may have seen" * bool(self.own.model)
                return {f"{way} deviance than one rate for all{seen}": f"{abs(1 - relative):.1%}"}
        return {}

    @property
    def _per(self) -> float:
        """For the book's own rates. Under a tariff those are actual over expected."""
        return 1.0 if self.book.basis.tariff else self.readable.per

    @property
    def _has_credibility(self) -> bool:
        return bool(self.table["credibility"].null_count < len(self.table))

    def _model(self) -> Iterator[str]:
        model = self.book.model
        yield words(f"{model._title}.")
        yield "<dl>"
        for name, value in model._lines(self.readable.per):
            meaning = next((m for key, m in _MEANINGS.items() if name.strip().startswith(key)), "")
            shown = escape(cells([value])[0])
            yield f"<div><dt>{escape(name)}<small>{meaning}</small></dt><dd>{shown}</dd></div>"
        yield "</dl>"
        found = (model.evidence or {}).get("findings", ())
        yield bullets(str(finding) for finding in found if finding not in self.warnings)

    def _data(self) -> Iterator[str]:
        yield bullets(self.account.splitlines())
        yield words("Control totals, to reconcile with the source of each file:")
        yield grid(pa.table({key: cells(own) for key, own in self.control_totals.items()}))
        yield from (f'<p class="warning">{escape(warning)}</p>' for warning in self.warnings)
        yield "" if self.warnings else words("Nothing in the data called for a warning.")
        if not self.valuing:
            yield words(
                "The model has no valuation, so all cover is taken as earned, and amounts as "
                "fully developed and at today's prices."
            )

    def _periods(self) -> Iterator[str]:
        if self.valuing:
            yield from periods.valued(self.book.model, self.valuing, self._per)
        elif self.forecasts:
            yield from periods.plain(self.book.model, self.forecasts.experience, self._per)

    def _valuation(self) -> Iterator[str]:
        if self.valuing:
            yield from valuation.section(self.book.model, self.valuing, self._per)

    def _blending(self) -> Iterator[str]:
        model = self.book.model
        unit = findings.unit_of(model)
        if self.valuing and model.target != "severity":
            unit = f"used-up {unit}"
        yield '<div class="charts">'
        if self._has_credibility:
            caption = "The more a contract weighs, the more its own experience counts."
            yield figure(charts.credibility(self.table, unit), caption)
        caption = "Premiums are drawn from each contract's own experience towards the collective."
        caption += " The most extreme contracts are not shown." * (len(self.table) > 100)
        yield figure(charts.shrinkage(self.readable.table(self.table)), caption) + "</div>"

    def _backtest(self) -> Iterator[str]:
        if isinstance(test := self.backtest, str):
            yield words(f"There is no backtest. {test}")
            return
        yield words(
            f"Each model predicted {', '.join(test.periods)} from the periods before, and is "
            f"scored by the {NAMES[self.book.basis.target]} deviance: the lower the better."
        )
        scored = test.table.filter(test.table["relative"].is_valid()).sort_by("deviance")
        base = test.table.to_pylist()[0]["deviance"] or 1  # the collective comes first
        errors = np.nan_to_num(2 * findings.floats(scored, "std_error") / base)
        bars = charts.backtest(
            scored["model"].to_pylist(), findings.floats(scored, "relative"), errors, self.own.label
        )
        caption = (
            "This report's model is orange. A line spans two standard errors either side of the "
            "difference from buhlmann-straub (B-S). Bars end at 1.5."
        )
        yield '<div class="charts">' + figure(bars, caption)
        own = self.own.label if self.own.label in test.premiums else COLLECTIVE
        actual, expected = findings.deciles(test.actual, test.premiums[own])
        tenths = charts.deciles(actual * self._per, expected * self._per)
        yield (
            figure(tenths, f"What {own} expected in those periods, and what happened.") + "</div>"
        )
        rows = scored.to_pylist()
        columns = {"model": [row["model"] for row in rows]} | {
            heading: ["" if row[name] is None else f"{row[name]:.3f}" for row in rows]
            for heading, name in _SCORES.items()
        }
        yield grid(pa.table(columns))
        notes = (row for row in test.table.to_pylist() if row["note"])
        # A reader has no use for the remedy that follows a reason.
        yield bullets(f"{row['model']}: {'. '.join(row['note'].split('. ')[:2])}" for row in notes)

    def _over_time(self) -> Iterator[str]:
        if self.forecasts is None or len(self.forecasts.periods) < 2:
            yield words("The log does not span two periods.")
            return
        yield words(
            "The largest contract and some smaller ones, under today's structure parameters. The "
            "line is the premium after each period, the band one standard error either side, and "
            "the dots each period's own experience."
        )
        yield '<div class="charts">'
        for path in findings.paths(self.book, self.forecasts, self.table, self.readable.per):
            yield image(charts.path(path), f"The premium of contract {path.contract_id}")
        last = self.forecasts.show(self.forecasts.periods[-1])
        yield f"</div><h3>Largest movers in {last}</h3>"
        movers = findings.movers(self.book, self.forecasts, self.table)
        movers = self.readable.scaled(movers, ["before", "now"])
        yield grid(movers) if len(movers) else words("No premium moved.")

    def _premiums(self) -> Iterator[str]:
        """The premium table, embedded as data. The script table.js shows a page of it at a time."""
        table = self.readable.table(self.table)
        names = [n for n in table.column_names[1:] if n != "valued_at"]
        names = [n for n in names if table[n].null_count < len(table)]
        columns = {
            n: b64encode(findings.floats(table, n).astype("<f8").tobytes()).decode() for n in names
        }
        data = json.dumps({"ids": self.table["contract_id"].to_pylist(), "columns": columns})
        data = data.replace("<", "\\u003c")
        yield (
            '<p class="controls"><input id="search" type="search" placeholder="Search by contract" '
            'aria-label="Search by contract"><button id="back">Previous</button>'
            '<button id="on">Next</button></p>'
            '<div class="scroll"><table id="premiums"></table></div>'
            f'<p id="shown" aria-live="polite">{counted(len(self.table), "contract")}.</p>'
            f'<script id="data" type="application/json">{data}</script>'
        )
