"""The report's section on each period's losses and exposure."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from stream_cred.events.record import TARGETS, show_period
from stream_cred.fitting.valuing import Valuing
from stream_cred.jit.compile import Floats
from stream_cred.models.base import Model
from stream_cred.models.estimation.experience import Experience
from stream_cred.report import charts
from stream_cred.report.findings import unit_of
from stream_cred.report.markup import figure, grid, heading, words
from stream_cred.valuation.settings import price_level

# What to switch off in a valuation for the booked, the developed and the trended figures.
_STAGES: list[dict[str, Any]] = [{"development": (), "trend": 0.0}, {"trend": 0.0}, {}]
_USED_UP = (
    "Cover is earned day by day. Used-up exposure is the earned, times the share of its claims "
    "that should be on the books by now."
)
_DEVELOPED = "A developed amount is divided by the share that should be on the books at its age."
_RATES = "A trended rate is the developed one, at the prices of the cover that is quoted."


class Sums(NamedTuple):
    """The whole book's, for each period that has an event."""

    periods: list[str]
    total: Floats
    weight: Floats

    @classmethod
    def of(cls, experience: Experience, model: Model) -> "Sums":
        cells = experience.observations(model.target, model._periods)
        periods, place = np.unique(cells.period.astype(int), return_inverse=True)
        names = [show_period(period, experience.dated, model._periods) for period in periods]
        total, weight = (np.bincount(place, c).astype(float) for c in (cells.total, cells.weight))
        return cls(names, total, weight)

    @property
    def rate(self) -> Floats:
        return self.total / np.where(self.weight > 0, self.weight, np.nan)


def rate_name(model: Model, per: float) -> str:
    total, weight = TARGETS[model.target]
    units = weight if per == 1 else f"{per:,.15g} {weight}"
    return "actual / expected" if model.tariff else f"{total} / {units}"


def per_of(part: Model, whole: Model, per: float) -> float:
    """The unit is one of the whole model's weight, which a severity part does not have."""
    return per if TARGETS[part.target][1] == TARGETS[whole.target][1] else 1.0


def plain(model: Model, experience: Experience, per: float) -> Iterator[str]:
    sums, total = Sums.of(experience, model), TARGETS[model.target][0]
    bars = {unit_of(model): sums.weight}
    yield _shown(model, sums.periods, bars, {total: sums.total}, {"rate": sums.rate}, per)


def valued(model: Model, valuing: Valuing, per: float) -> Iterator[str]:
    for part in model._models:
        assert part.valuation
        whole = part.valuation.model_copy(update={"window": None})
        booked, developed, trended = (
            Sums.of(valuing.under(part.target, whole.model_copy(update=stage)), part)
            for stage in _STAGES
        )
        unit, total = unit_of(part), TARGETS[part.target][0]
        if part.target == "severity":
            note, bars = _DEVELOPED, {unit: booked.weight}
            totals = {total: booked.total, f"developed {total}": developed.total}
        else:
            note, totals = _USED_UP, {total: booked.total}
            bars = {f"earned {unit}": booked.weight, f"used-up {unit}": developed.weight}
        rates = {"booked rate": booked.rate, "developed rate": developed.rate}
        rates["trended rate"] = trended.rate * price_level(whole, valuing.view.day)
        yield "" if part is model else heading(part.target.capitalize())
        yield words(f"{note} {_RATES}")
        yield words("Periods outside the window are shown too.") if part.valuation.window else ""
        yield _shown(part, booked.periods, bars, totals, rates, per_of(part, model, per))


def _shown(
    model: Model,
    periods: list[str],
    weights: Mapping[str, Floats],
    totals: Mapping[str, Floats],
    rates: Mapping[str, Floats],
    per: float,
) -> str:
    rates = {name: values * per for name, values in rates.items()}
    name, columns = rate_name(model, per), {**weights, **totals, **rates}
    pictures = (
        figure(charts.volumes(periods, weights), f"The book's {unit_of(model)} in each period."),
        figure(charts.rates(periods, rates, name), f"Its rate, which is {name}."),
    )
    numbers = {key: pa.array(values, from_pandas=True) for key, values in columns.items()}
    table = pa.table({"period": periods} | numbers)
    return f'<div class="charts">{"".join(pictures)}</div>{grid(table)}'
