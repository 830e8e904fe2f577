"""A contract's premium, with the figures behind it."""

import math
from collections.abc import Collection
from dataclasses import asdict, dataclass
from datetime import date
from typing import Any

from stream_cred.display import Rate, html_pairs, in_units, pairs, per_for
from stream_cred.errors import quoted


def rates_among(names: Collection[str]) -> list[str]:
    """The figures that are per unit of weight. Under a tariff, `observed` is a relativity."""
    has_tariff = "relativity" in names
    rates = ("premium", "std_error", "class_rate" if has_tariff else "observed")
    return [name for name in rates if name in names]


@dataclass(slots=True)
class Quote:
    """A contract's premium, with the figures behind it: one row of the premium table.

    A figure that the model does not define is None.

    Attributes
    ----------
    contract_id
        The contract.
    weight
        How much experience it has: its exposure, or its number of claims.
    observed
        Its own mean per unit of weight.
    credibility
        How far the premium rests on its own experience, from 0 to 1.
    premium
        Per unit of weight. It is None only under a tariff, for a contract of unknown class.
    std_error
        Of the premium, as an estimate of the contract's true mean.
    events
        How many live events it has. Under a valuation, how many were known by `valued_at`.
    status
        In a quote from `Engine.update`, what became of the event.
    class_rate, relativity
        Under a tariff, the two factors of the premium.
    valued_at
        Under a valuation, the day at whose end the book is valued.

    Examples
    --------
    >>> engine = sc.Engine(sc.BuhlmannStraub(collective=100, within=400, between=100))
    >>> quote = engine.update("A", exposure=6, amount=900)
    >>> quote.observed, quote.credibility, quote.premium
    (150.0, 0.6, 130.0)
    """

    contract_id: str
    weight: float
    observed: float | None
    credibility: float | None
    premium: float | None
    std_error: float | None
    events: int
    status: str | None = None
    class_rate: float | None = None
    relativity: float | None = None
    valued_at: date | None = None

    def to_dict(self) -> dict[str, Any]:
        """Every attribute by name, ready for JSON: `valued_at` is text.

        Examples
        --------
        >>> engine = sc.Engine(sc.BuhlmannStraub(collective=100, within=400, between=100))
        >>> engine.premium("A").to_dict()["premium"]
        100.0
        """
        return asdict(self) | {"valued_at": self.valued_at and self.valued_at.isoformat()}

    def _lines(self) -> list[tuple[str, Any]]:
        figures = {name: value for name, value in asdict(self).items() if value is not None}
        del figures["contract_id"]
        rates = {name: Rate(figures[name]) for name in rates_among(figures)}
        return in_units((figures | rates).items(), per_for(self.premium))

    def __str__(self) -> str:
        return f"Contract {quoted(self.contract_id)}\n{pairs(self._lines())}"

    def _repr_html_(self) -> str:
        return html_pairs(f"Contract {quoted(self.contract_id)}", self._lines())


def quote_of(
    contract_id: str, figures: list[float], events: int, status: str | None, valued_at: date | None
) -> Quote:
    """From a row of a projection's quotes, in which NaN stands for a figure that is undefined."""
    defined: list[Any] = [None if math.isnan(figure) else figure for figure in figures]
    weight, observed, credibility, premium, std_error, class_rate, relativity = defined
    return Quote(
        contract_id,
        weight,
        observed,
        credibility,
        premium,
        std_error,
        events,
        status,
        class_rate,
        relativity,
        valued_at,
    )
