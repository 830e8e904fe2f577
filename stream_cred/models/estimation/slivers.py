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
_MOSTLY_NEW = 0.5  # the share of newcomers from which a fit cannot do without them


def without_slivers(
    experience: Experience, target: str, periods: Periods
) -> tuple[Experience, list[str]]:
    """The experience without slivers, and what was done to it, in words.

    Only cover that is `partial` can be a sliver.
    """
    if experience.partial is None or target == "severity" or not experience.partial.any():
        return experience, []
    findings = []
    experience, newcomers = _without_newcomers(experience, periods)
    if newcomers:
        findings.append(
            f"The fit leaves out {counted(newcomers, 'contract')} with cover for only the last "
            f"quarter of a {periods.name} or less. The premiums still count that experience."
        )
    experience, joined = _joined(experience, target, periods)
    if joined:
        findings.append(
            f"For the fit, {counted(joined, 'sliver')} of cover joined a neighbouring "
            f"{periods.name}: each had under a quarter of its contract's largest weight."
        )
    return experience, findings


def _without_newcomers(experience: Experience, periods: Periods) -> tuple[Experience, int]:
    """Leave out the contracts that have only just begun, and count them.

    Such a contract's sliver has no neighbour to join. In a book that is mostly new, all are kept.
    """
    events = experience.events
    assert experience.partial is not None
    firsts = np.flatnonzero(np.diff(events["contract"], prepend=-1))
    recent = events["time"].max() - SLIVER * periods.months / 12 * YEAR
    is_new = (events["time"][firsts] > recent) & np.logical_or.reduceat(experience.partial, firsts)
    if not 0 < is_new.mean() < _MOSTLY_NEW:
        return experience, 0
    kept = np.repeat(~is_new, np.diff(firsts, append=len(events)))
    return experience.where(kept), int(is_new.sum())


def _joined(experience: Experience, target: str, periods: Periods) -> tuple[Experience, int]:
    """Join each sliver to a neighbouring period, and count the slivers.

    A sliver's events take a time in the next period towards their contract's largest.
    """
    events = experience.events
    cells = experience.cells(target, periods)
    cell_of = np.empty(len(events), np.int64)
    _number_cells(events, periods, cell_of)
    is_partial = np.bincount(cell_of, experience.partial) > 0

    into = np.arange(len(cells.weight))  # the cell that each cell joins: at first, itself
    _join(cells.contract, cells.weight, is_partial, into)
    moved = into != np.arange(len(into))
    if not moved.any():
        return experience, 0
    new_times = events["time"][np.searchsorted(cell_of, into)]  # of the joined cell's first event
    events = events.copy()
    events["time"] = np.where(moved[cell_of], new_times[cell_of], events["time"])
    return experience.of(events, None), int(moved.sum())


@kernel
def _number_cells(events: Array, periods: Periods, out: Array) -> None:
    """Write the number of each event's cell."""
    cell = -1
    last = (-1, 0.0)
    for i in range(len(events)):
        key = (int(events[i]["contract"]), period_number(events[i]["time"], True, periods))
        if key != last:
            cell += 1
            last = key
        out[i] = cell


@inline
def _sweep(weights: Floats, is_partial: Array, into: Array, start: int, largest: int) -> None:
    """Join the slivers between one end of a contract's cells and its largest cell."""
    step = 1 if start < largest else -1
    least = SLIVER * weights[largest]
    carried = 0.0  # slivers in a row add up
    for cell in range(start, largest, step):
        carried += weights[cell]
        if 0 < carried < least and (is_partial[cell] or weights[cell] <= 0):
            into[cell] = cell + step
        else:
            carried = 0.0
    # A sliver that joined another sliver goes where that one went.
    for cell in range(largest - step, start - step, -step):
        into[cell] = into[into[cell]]


@kernel
def _join(contracts: Array, weights: Floats, is_partial: Array, into: Array) -> None:
    """Write in `into` the cell that each sliver joins."""
    first = largest = 0
    for cell in range(len(contracts)):
        if weights[cell] > weights[largest]:
            largest = cell
        is_last = cell + 1 == len(contracts) or contracts[cell + 1] != contracts[cell]
        if is_last:
            _sweep(weights, is_partial, into, first, largest)
            _sweep(weights, is_partial, into, cell, largest)
            first = largest = cell + 1
