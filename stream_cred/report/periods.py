"""The report's section on each period's losses and exposure."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from stream_cred.events.record import TARGETS, show_period
from stream_cred.fitting.valued_book import ValuedBook
from stream_cred.jit.compile import Floats
from stream_cred.models.base import Model
from stream_cred.models.estimation.experience import Experience
from stream_cred.report import charts
from stream_cred.report.figures import unit_of
from stream_cred.report.markup import figure, grid, heading, paragraph, side_by_side
from stream_cred.valuation.settings import price_level

_USED_UP = (
    "Cover is earned day by day. Used-up exposure is the earned, times the share of its claims "
    "that should be on the books by now."
)
_DEVELOPED = "A developed amount is divided by the share that should be on the books at its age."
_RATES = "A trended rate is the developed one, at the prices of the cover that is quoted."


class _Sums(NamedTuple):
    """The whole book's total and weight, for each period that has an event."""

    periods: list[str]
    total: Floats
    weight: Floats

    @classmethod
    def of(cls, experience: Experience, model: Model) -> "_Sums":
        cells = experience.observations(model.target, model._periods)
        periods, place = np.unique(cells.period.astype(int), return_inverse=True)
        return cls(
            periods=[show_period(period, experience.dated, model._periods) for period in periods],
            total=np.bincount(place, cells.total).astype(float),
            weight=np.bincount(place, cells.weight).astype(float),
        )

    @property
    def rate(self) -> Floats:
        return self.total / np.where(self.weight > 0, self.weight, np.nan)


def rate_name(model: Model, per: float) -> str:
    if model.tariff:
        return "actual / expected"
    total, weight = TARGETS[model.target]
    if per == 1:
        return f"{total} / {weight}"
    return f"{total} / {per:,.15g} {weight}"


def per_of(part: Model, whole: Model, per: float) -> float:
    """`per` counts units of the whole model's weight. A part with another weight is not scaled."""
    _, part_weight = TARGETS[part.target]
    _, whole_weight = TARGETS[whole.target]
    return per if part_weight == whole_weight else 1.0


def as_booked(model: Model, experience: Experience, per: float) -> str:
    """The section for a model without a valuation."""
    sums = _Sums.of(experience, model)
    total, _ = TARGETS[model.target]
    return _charts_and_grid(
        model,
        sums.periods,
        weights={unit_of(model): sums.weight},
        totals={total: sums.total},
        rates={"rate": sums.rate},
        per=per,
    )


def valued(model: Model, valued_book: ValuedBook, per: float) -> Iterator[str]:
    """The section for a model with a valuation. Each part of a compound model has its own."""
    for part in model._models:
        if part is not model:
            yield heading(part.target.capitalize())
        yield from _valued_part(part, valued_book, per_of(part, model, per))


def _valued_part(model: Model, valued_book: ValuedBook, per: float) -> Iterator[str]:
    assert model.valuation
    # Each stage of the valuation is shown by switching off those that follow it.
    with_trend = model.valuation.model_copy(update={"window": None})
    without_trend = with_trend.model_copy(update={"trend": 0.0})
    undeveloped = without_trend.model_copy(update={"development": ()})
    booked = _Sums.of(valued_book.under(model.target, undeveloped), model)
    developed = _Sums.of(valued_book.under(model.target, without_trend), model)
    trended = _Sums.of(valued_book.under(model.target, with_trend), model)

    unit = unit_of(model)
    total, _ = TARGETS[model.target]
    if model.target == "severity":  # its development raises the amounts
        note = _DEVELOPED
        weights = {unit: booked.weight}
        totals = {total: booked.total, f"developed {total}": developed.total}
    else:  # its development lowers the exposure
        note = _USED_UP
        weights = {f"earned {unit}": booked.weight, f"used-up {unit}": developed.weight}
        totals = {total: booked.total}
    rates = {
        "booked rate": booked.rate,
        "developed rate": developed.rate,
        "trended rate": trended.rate * price_level(with_trend, valued_book.day),
    }

    yield paragraph(f"{note} {_RATES}")
    if model.valuation.window:
        yield paragraph("Periods outside the window are shown too.")
    yield _charts_and_grid(model, booked.periods, weights, totals, rates, per)


def _charts_and_grid(
    model: Model,
    periods: list[str],
    weights: Mapping[str, Floats],
    totals: Mapping[str, Floats],
    rates: Mapping[str, Floats],
    per: float,
) -> str:
    rates = {name: values * per for name, values in rates.items()}
    rate_unit = rate_name(model, per)
    pictures = [
        figure(charts.volumes(periods, weights), f"The book's {unit_of(model)} in each period."),
        figure(charts.rates(periods, rates, rate_unit), f"Its rate, which is {rate_unit}."),
    ]
    columns = {"period": pa.array(periods)}
    for name, values in {**weights, **totals, **rates}.items():
        columns[name] = pa.array(values, from_pandas=True)  # so that NaN is an empty cell
    return side_by_side(pictures) + grid(pa.table(columns))
