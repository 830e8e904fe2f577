"""What a fit starts from: the parameters that are fixed, and the observations that it can use."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from stream_cred.errors import InputError, counted, quoted
from stream_cred.events.record import TARGETS, Periods, show_period
from stream_cred.hints import Column, Hint, Parameter
from stream_cred.models.base import COMMON, Model
from stream_cred.models.estimation import advice
from stream_cred.models.estimation.experience import Cells, Experience
from stream_cred.models.estimation.findings import Evidence, figure
from stream_cred.models.estimation.structure import summarise
from stream_cred.models.shared.linear import ROUNDING

AS_POISSON = (
    "the counts are taken as Poisson: the variance within contracts is the book's mean. If claims "
    "come in clusters, that gives too much credibility."
)
_MANY = 100  # observations, among which no one should dominate


@dataclass(frozen=True)
class Panel:
    """A book as a fit observes it: by period where it can, else by event or by contract."""

    experience: Experience
    target: str
    periods: Periods
    unit: Literal["period", "event", "contract"]
    poisson_within: float | None = None  # for counts that are observed once a contract

    def cells(self, cap: float = math.inf) -> Cells:
        if self.unit == "period":
            return self.experience.cells(self.target, self.periods, cap)
        events = self.experience.observations(self.target, self.periods, cap)
        if self.unit == "event":
            return events
        contract, row = np.unique(events.contract, return_inverse=True)
        total, weight, turnover = (
            np.bincount(row, column).astype(float)
            for column in (events.total, events.weight, np.abs(events.weight))
        )
        weight[np.abs(weight) <= ROUNDING * turnover] = 0.0
        return Cells(contract, np.full(len(contract), np.nan), total, weight)

    def name(self, cells: Cells, index: int) -> str:
        """A cell as a message names it, such as 'contract "A" in 2024 Q3'."""
        contract = f"contract {quoted(self.experience.ids[int(cells.contract[index])].as_py())}"
        if math.isnan(cells.period[index]):
            return contract
        period = show_period(int(cells.period[index]), self.experience.dated, self.periods)
        return f"{contract} in {period}"


def check_keys(fixed: dict[str, Any], kind: type[Model], *options: str) -> dict[str, Any]:
    """`fixed` without its nulls, once every key is known to be a parameter or a fit's option."""
    known = [key for key in kind.model_fields if key not in Model.model_fields] + list(options)
    for key in fixed:
        if key not in (*known, *COMMON, "time_kind"):
            raise InputError(
                f'{kind.model_fields["model"].default} model: "{key}" is not a parameter '
                f"(a fit takes {', '.join(known)})."
            )
    return {key: value for key, value in fixed.items() if value is not None}


def observe_book(
    experience: Experience, model: Model, evidence: Evidence, *, repeats: str | None, contracts: int
) -> tuple[Panel, Cells]:
    """Choose the observations of a fit, and account for those that it cannot use.

    `repeats` names the parameter, if any, that needs a contract observed twice. `contracts` is
    how many contracts the other parameters need.
    """
    timed = not np.isnan(experience.unordered["time"][:1]).all()
    if model._recursion().needs_time and not timed:
        raise InputError(f'"half_life" needs times, and the book has none.{advice.NAME_THE_TIMES}')
    panel = Panel(experience, model.target, model._periods, "period" if timed else "contract")
    cells = panel.cells()
    found, used = _count_weighted(cells)
    if found < contracts:
        or_fix = Hint(", fix the parameters with {}", Parameter(""))
        raise InputError(
            f"The fit needs {counted(contracts, 'contract')} with {TARGETS[model.target][1]} above "
            f"zero, and the book has {found}. Add contracts{or_fix}, or give a model file."
        )
    if repeats and used == found:
        by_event = replace(panel, unit="event")
        fault = _fault_of_events(by_event, events := by_event.cells())
        reason = "No contract has two periods" if timed else "The book has no times"
        total, weight = (each[cells.weight > 0].sum() for each in (cells.total, cells.weight))
        if not fault:
            panel, cells, (found, used) = by_event, events, _count_weighted(events)
            evidence.findings.append(f"{reason}, so each event is taken as one observation.")
        elif repeats == "within" and model.target == "frequency" and total > 0:
            panel = replace(panel, poisson_within=float(total / weight))
            evidence.caution(f"{reason}, so {AS_POISSON}")
        else:
            raise _no_repeats(panel, repeats, timed, fault)
    evidence.figures.update(contracts=found, observations=used)
    _account_for_weightless(panel, cells, evidence)
    if repeats == "within" and used >= max(_MANY, found + 1) and not getattr(model, "cap", None):
        _name_dominant(panel, cells, evidence)
    return panel, cells


def _name_dominant(panel: Panel, cells: Cells, evidence: Evidence) -> None:
    """Warn if one observation makes most of the variance within contracts."""
    squares = summarise(cells).squares
    # If no contract makes half of it, allowing for rounding, then no observation does.
    if squares.max() < 0.49 * squares.sum():
        return
    cells = cells.where(cells.weight > 0)
    weights, totals = (
        np.bincount(cells.contract, each)[cells.contract] for each in (cells.weight, cells.total)
    )
    squares = cells.weight * (cells.total / cells.weight - totals / weights) ** 2
    if squares[top := int(squares.argmax())] > squares.sum() / 2:
        total, weight = TARGETS[panel.target]
        evidence.caution(
            f"One observation makes {squares[top] / squares.sum():.0%} of the variance within "
            f"contracts: {panel.name(cells, top)}, with {total} {figure(cells.total[top])} on "
            f"{weight} {figure(cells.weight[top])}. It lowers every contract's credibility.",
            Hint(" Check it{}.", Hint(", or limit large losses with {}", Parameter("cap", "auto"))),
        )


def _count_weighted(cells: Cells) -> tuple[int, int]:
    """The numbers of contracts and of observations with positive weight."""
    rows = cells.contract[cells.weight > 0]
    return int(np.count_nonzero(rows[1:] != rows[:-1])) + bool(len(rows)), len(rows)


def _fault_of_events(panel: Panel, events: Cells) -> str | None:
    """Why the book's single events cannot stand in for periods, if they cannot."""
    weights = events.weight[events.total != 0]
    if 2 * np.count_nonzero(weights > 0) < len(weights):
        return f"its claims carry no {TARGETS[panel.target][1]} of their own"
    if len(set(_count_weighted(events))) == 1:
        return "no contract has two events with weight"
    return None


def _no_repeats(panel: Panel, parameter: str, timed: bool, fault: str) -> InputError:
    remedy: str | Hint
    if not timed:
        state = "The book has no times"
        remedy = Hint("Name a time column with {}", Column("time"), otherwise="Add times")
    elif advice.can_be_shortened(panel.periods, panel.experience.dated):
        state = f"No contract spans two {panel.periods.name}s"
        remedy = advice.TRY_A_SHORTER_PERIOD
    else:
        state = "No contract spans two periods"
        remedy = "Add another period"
    return InputError(
        f'To estimate "{parameter}" the fit needs repeated observations of a contract. {state}, '
        f"and {fault}. {remedy}{advice.or_fix(parameter)}."
    )


def _account_for_weightless(panel: Panel, cells: Cells, evidence: Evidence) -> None:
    (stray,) = np.nonzero((cells.weight <= 0) & (cells.total != 0))
    if not len(stray):
        return
    total, weight = TARGETS[panel.target]
    noun = "contract-period" if panel.unit == "period" else panel.unit
    lost = float(cells.total[stray].sum())
    largest = stray[np.argmax(np.abs(cells.total[stray]))]
    evidence.figures.update(observations_left_out=len(stray), total_left_out=lost)
    evidence.caution(
        f"The fit leaves out {counted(len(stray), noun)} with no {weight} above zero and a total "
        f"{total} of {figure(lost)} (the largest: {panel.name(cells, largest)}). "
        "The premiums still count that experience."
    )
