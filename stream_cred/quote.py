"""A contract's premium, with the figures behind it."""

from dataclasses import dataclass


@dataclass(slots=True)
class Quote:
    """A row of the premium table. A figure that the model does not define is None.

    `status` says what became of the event, in a quote that `Engine.update` returns.
    """

    contract_id: str
    weight: float
    observed: float | None
    credibility: float | None
    premium: float | None  # None only under a tariff, for a contract whose class is unknown
    std_error: float | None
    events: int
    status: str | None = None
    class_rate: float | None = None
    relativity: float | None = None
