"""The few figures at the top of the report."""

from typing import NamedTuple

import numpy as np

from stream_cred.models.estimation.balance import RATIO
from stream_cred.report.contents import Contents
from stream_cred.report.figures import floats

_SAME_RATE = 1e-6  # rates within this share of each other are one rate to a reader


class _Tile(NamedTuple):
    figure: str
    label: str


def tiles(contents: Contents) -> str:
    premiums = contents.premiums
    events = int(floats(premiums, "events").sum())
    found = [_Tile(f"{len(premiums):,}", "contracts"), _Tile(f"{events:,}", "events")]

    if contents.has_credibility:
        median = np.nanmedian(floats(premiums, "credibility"))
        found.append(_Tile(f"{median:.0%}", "median credibility"))

    balance = (contents.book.model.evidence or {}).get(RATIO)
    if balance is not None:
        found.append(_Tile(f"{balance:.1%}", "premiums over losses, in the fit"))

    verdict = _verdict(contents)
    if verdict:
        found.append(verdict)

    content = "".join(f"<div><b>{tile.figure}</b>{tile.label}</div>" for tile in found)
    return f'<div class="tiles">{content}</div>'


def _verdict(contents: Contents) -> _Tile | None:
    """How much better the model predicts than one rate for all."""
    # The backtest fits anew for each period, and may show a gain that these premiums cannot have.
    if _has_one_rate(contents):
        return _Tile("one rate", "for all: experience earns no credibility")

    relative = _relative_deviance(contents)
    if relative is None:
        return None
    direction = "less" if relative <= 1 else "more"
    label = f"{direction} deviance than one rate for all"
    if contents.candidate.model:  # it came from a file, and was not fitted for the backtest
        label += ", on periods that it may have seen"
    return _Tile(f"{abs(1 - relative):.1%}", label)


def _has_one_rate(contents: Contents) -> bool:
    column = "relativity" if contents.book.basis.tariff else "premium"
    rates = floats(contents.premiums, column)
    return len(rates) > 1 and bool(np.ptp(rates) <= _SAME_RATE * np.abs(rates).max())


def _relative_deviance(contents: Contents) -> float | None:
    """The model's deviance as a share of the collective's, if the backtest could score it."""
    if isinstance(contents.backtest, str):
        return None
    for score in contents.backtest.table.to_pylist():
        if score["model"] == contents.candidate.label and score["relative"] is not None:
            return score["relative"]
    return None
