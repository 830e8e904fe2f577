"""What a fit starts from: the parameters that are fixed, and the observations that it can use."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from stream_cred.errors import InputError, counted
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
_DOMINANT = 0.5  # an observation dominates if it makes more than this share of the variance within
_NEARLY_DOMINANT = 0.49  # the same share, with room for rounding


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
        total = np.bincount(row, events.total).astype(float)
        weight = np.bincount(row, events.weight).astype(float)
        turnover = np.bincount(row, np.abs(events.weight))
        weight[np.abs(weight) <= ROUNDING * turnover] = 0.0  # a cancellation in full
        return Cells(contract, np.full(len(contract), np.nan), total, weight)

    def name(self, cells: Cells, index: int) -> str:
        """A cell as a message names it, such as 'contract "A" in 2024 Q3'."""
        contract = f"contract {self.experience.quoted_id(cells.contract[index])}"
        if math.isnan(cells.period[index]):
            return contract
        period = show_period(int(cells.period[index]), self.experience.dated, self.periods)
        return f"{contract} in {period}"


class _Census(NamedTuple):
    """How many contracts and observations have positive weight."""

    contracts: int
    observations: int

    @classmethod
    def of(cls, cells: Cells) -> "_Census":
        rows = cells.contract[cells.weight > 0]
        if not len(rows):
            return cls(0, 0)
        return cls(1 + int(np.count_nonzero(rows[1:] != rows[:-1])), len(rows))

    @property
    def has_repeats(self) -> bool:
        return self.observations > self.contracts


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
    census = _Census.of(cells)
    if census.contracts < contracts:
        _, weight = TARGETS[model.target]
        or_fix = Hint(", fix the parameters with {}", Parameter(""))
        raise InputError(
            f"The fit needs {counted(contracts, 'contract')} with {weight} above zero, and the "
            f"book has {census.contracts}. Add contracts{or_fix}, or give a model file."
        )
    if repeats and not census.has_repeats:
        panel, cells = _without_repeats(panel, cells, repeats, evidence)
        census = _Census.of(cells)
    evidence.figures.update(contracts=census.contracts, observations=census.observations)
    _account_for_weightless(panel, cells, evidence)
    is_capped = bool(getattr(model, "cap", None))
    is_large = census.observations >= _MANY
    if repeats == "within" and census.has_repeats and is_large and not is_capped:
        _name_dominant(panel, cells, evidence)
    return panel, cells


def _without_repeats(
    panel: Panel, cells: Cells, parameter: str, evidence: Evidence
) -> tuple[Panel, Cells]:
    """Where no contract has two periods, observe single events, or else take counts as Poisson."""
    timed = panel.unit == "period"
    reason = "No contract has two periods" if timed else "The book has no times"
    by_event = replace(panel, unit="event")
    events = by_event.cells()
    fault = _fault_of_events(by_event, events)
    if not fault:
        evidence.note(f"{reason}, so each event is taken as one observation.")
        return by_event, events
    weighted = cells.where(cells.weight > 0)
    total = weighted.total.sum()
    if parameter == "within" and panel.target == "frequency" and total > 0:
        evidence.caution(f"{reason}, so {AS_POISSON}")
        return replace(panel, poisson_within=float(total / weighted.weight.sum())), cells
    raise _no_repeats(panel, parameter, timed, fault)


def _name_dominant(panel: Panel, cells: Cells, evidence: Evidence) -> None:
    """Warn if one observation makes most of the variance within contracts."""
    # If no contract makes that much of it, then no observation does. This test is far quicker.
    by_contract = summarise(cells).squares
    if by_contract.max() < _NEARLY_DOMINANT * by_contract.sum():
        return
    cells = cells.where(cells.weight > 0)
    squares = cells.weight * (cells.total / cells.weight - cells.contract_means()) ** 2
    top = int(squares.argmax())
    if squares[top] > _DOMINANT * squares.sum():
        total, weight = TARGETS[panel.target]
        or_cap = Hint(", or limit large losses with {}", Parameter("cap", "auto"))
        evidence.caution(
            f"One observation makes {squares[top] / squares.sum():.0%} of the variance within "
            f"contracts: {panel.name(cells, top)}, with {total} {figure(cells.total[top])} on "
            f"{weight} {figure(cells.weight[top])}. It lowers every contract's credibility.",
            Hint(" Check it{}.", or_cap),
        )


def _fault_of_events(panel: Panel, events: Cells) -> str | None:
    """Why the book's single events cannot stand in for periods, if they cannot."""
    claim_weights = events.weight[events.total != 0]
    if np.count_nonzero(claim_weights > 0) < len(claim_weights) / 2:
        _, weight = TARGETS[panel.target]
        return f"its claims carry no {weight} of their own"
    if not _Census.of(events).has_repeats:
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
    """Warn of totals that have no weight to be observed on."""
    stray = np.flatnonzero((cells.weight <= 0) & (cells.total != 0))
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
