"""A contract's premium, with the figures behind it."""

from dataclasses import asdict, dataclass
from typing import Any

from stream_cred.display import html_pairs, pairs
from stream_cred.errors import quoted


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

    def _lines(self) -> list[tuple[str, Any]]:
        figures = asdict(self).items()
        return [(name, v) for name, v in figures if v is not None and name != "contract_id"]

    def __str__(self) -> str:
        return f"Contract {quoted(self.contract_id)}\n{pairs(self._lines())}"

    def _repr_html_(self) -> str:
        return html_pairs(f"Contract {quoted(self.contract_id)}", self._lines())
