"""What a single event leaves unsaid, filled in as it is for a row of a log."""

import math

import numpy as np

from stream_cred.errors import InputError, quoted
from stream_cred.events.days import show_day
from stream_cred.events.event import NEEDS_EXPOSURE, NEEDS_ID, Event, is_one_claim
from stream_cred.events.terms import years_of_cover
from stream_cred.ledger.identity import Numbers


def numbers_of(event: Event) -> Numbers:
    """A term without numbers has its years for exposure, and an amount alone is one claim."""
    if event.event_id is None and (event.revision or event.void):
        raise InputError(f"A {'void' if event.void else 'revision'} {NEEDS_ID}.")
    _, time = event.time or (None, math.nan)
    amount = math.nan if event.amount is None else event.amount
    count = math.nan if event.count is None else event.count
    exposure = math.nan if event.exposure is None else event.exposure
    if event.void:
        return Numbers(time, amount, count, exposure)
    if event.until and event.amount is None and event.count is None and event.exposure is None:
        exposure = _years_of_cover(time, event.until)
    if event.count is None and is_one_claim(amount, exposure):
        count = 1.0
    return Numbers(time, amount, count, exposure)


def _years_of_cover(start: float, until: int) -> float:
    if math.isnan(start):
        raise InputError(f"until: {quoted(show_day(until))} {NEEDS_EXPOSURE}.")
    return years_of_cover(np.array([start]), np.array([until])).item()
