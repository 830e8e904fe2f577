"""Keep slivers of cover from ruining a fit.

A day of cover with a claim on it has an enormous ratio. Alone it can swell the variance within
contracts until none earns credibility, or, if its contract has nothing else, the variance between.
"""

import numpy as np

from stream_cred.errors import counted
from stream_cred.events.days import YEAR
from stream_cred.events.record import Periods, period_number
from stream_cred.jit.compile import Array, Floats, inline, kernel
from stream_cred.models.estimation.experience import Experience

SLIVER = 0.25  # of the weight of its contract's largest cell, or of a period


def without_slivers(
    experience: Experience, target: str, periods: Periods
) -> tuple[Experience, list[str]]:
    """Also returns what was done, in words. Only cover that is `partial` can be a sliver."""
    if experience.partial is None or target == "severity" or not experience.partial.any():
        return experience, []
    experience, new = _without_newcomers(experience, periods)
    experience, joined = _joined(experience, target, periods)
    findings = [
        f"The fit leaves out {counted(new, 'contract')} with cover for only the last quarter of a "
        f"{periods.name} or less. The premiums still count that experience.",
        f"For the fit, {counted(joined, 'sliver')} of cover joined a neighbouring {periods.name}: "
        "each had under a quarter of its contract's largest weight.",
    ]
    return experience, [words for words, n in zip(findings, (new, joined), strict=True) if n]


def _without_newcomers(experience: Experience, periods: Periods) -> tuple[Experience, int]:
    """A contract that has only just begun has no neighbour to join. In a book that is mostly new,
    all are kept.
    """
    events = experience.events
    assert experience.partial is not None
    firsts = np.flatnonzero(np.diff(events["contract"], prepend=-1))
    recent = events["time"].max() - SLIVER * periods.months / 12 * YEAR
    is_new = (events["time"][firsts] > recent) & np.logical_or.reduceat(experience.partial, firsts)
    if not 0 < is_new.mean() < 0.5:
        return experience, 0
    kept = np.repeat(~is_new, np.diff(firsts, append=len(events)))
    return experience.where(kept), int(is_new.sum())


def _joined(experience: Experience, target: str, periods: Periods) -> tuple[Experience, int]:
    """Each sliver's events take a time in the next period towards the contract's largest."""
    events, cells = experience.events, experience.cells(target, periods)
    _number_cells(events, periods, cell_of := np.empty(len(events), np.int64))
    into = np.arange(len(cells.weight))
    is_partial = np.bincount(cell_of, experience.partial) > 0
    _join(cells.contract, cells.weight, is_partial, into)
    if not (moved := into != np.arange(len(into))).any():
        return experience, 0
    first_times = events["time"][np.searchsorted(cell_of, into)]
    events = events.copy()
    events["time"] = np.where(moved[cell_of], first_times[cell_of], events["time"])
    return experience.of(events, None), int(moved.sum())


@kernel
def _number_cells(events: Array, periods: Periods, out: Array) -> None:
    cell, last = -1, (-1, 0.0)
    for i in range(len(events)):
        own = int(events[i]["contract"]), period_number(events[i]["time"], True, periods)
        cell, last = cell + (own != last), own
        out[i] = cell


@inline
def _sweep(weights: Floats, is_partial: Array, into: Array, start: int, largest: int) -> None:
    """From one end of a contract's cells up to its largest. Slivers in a row add up."""
    step, least, carried = 1 if start < largest else -1, SLIVER * weights[largest], 0.0
    for cell in range(start, largest, step):
        carried += weights[cell]
        if 0 < carried < least and (is_partial[cell] or weights[cell] <= 0):
            into[cell] = cell + step
        else:
            carried = 0.0
    for cell in range(largest - step, start - step, -step):
        into[cell] = into[into[cell]]


@kernel
def _join(contracts: Array, weights: Floats, is_partial: Array, into: Array) -> None:
    first = largest = 0
    for cell in range(len(contracts)):
        if weights[cell] > weights[largest]:
            largest = cell
        if cell + 1 == len(contracts) or contracts[cell + 1] != contracts[cell]:
            _sweep(weights, is_partial, into, first, largest)
            _sweep(weights, is_partial, into, cell, largest)
            first = largest = cell + 1
