"""The first pass of a fit on Spark: each contract's sums, and a census of the observations."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql.types import DoubleType, StructField, StructType

from stream_cred.consumers.spark.driver import Job, Outcome
from stream_cred.consumers.spark.executor import Partition
from stream_cred.errors import InputError, counted
from stream_cred.events.record import TARGETS
from stream_cred.events.times import NO_TIME, Time
from stream_cred.models.buhlmann_straub.cap import Cuts
from stream_cred.models.buhlmann_straub.model import BuhlmannStraub
from stream_cred.models.estimation import balance
from stream_cred.models.estimation.findings import Evidence, figure
from stream_cred.models.estimation.observations import AS_POISSON, Panel
from stream_cred.models.estimation.structure import Contracts, summarise

CONTRACTS_SCHEMA = StructType([StructField(name, DoubleType()) for name in Contracts._fields])


class Census(NamedTuple):
    """Sums over the observations of a partition, or of the log."""

    contracts: int  # that have an observation of positive weight
    observations: int  # of positive weight
    losses: int  # observations whose total is not zero
    left_out: int  # those of them without positive weight
    total_left_out: float
    net_weight: float
    positive_weight: float
    total: float  # of those of positive weight
    negative_cells: int
    amounts_capped: int
    squares_capped: float
    total_capped: float  # what the cap cut off

    @property
    def has_repeats(self) -> bool:
        """Whether some contract has two observations, without which `within` has no estimate."""
        return self.observations > self.contracts

    @property
    def weighs_its_losses(self) -> bool:
        """Whether at least half of the losses have weight, and so are not left out."""
        return 2 * self.left_out <= self.losses


class Observed(NamedTuple):
    contracts: DataFrame  # a row of sums for each, on the executors
    census: Census
    known: dict[str, float]  # the structure parameters that need no estimate


def observe(
    job: Job, draft: BuhlmannStraub, as_of: Time | None, known: dict[str, float], evidence: Evidence
) -> Observed:
    """Sum up the log. An observation is a period if that will do, as on one machine."""
    outcome = job.run(partial(_summarise, as_of, draft.cap, by_event=False), CONTRACTS_SCHEMA)
    job.check_reports(outcome)
    observed = Observed(outcome.result, _census(outcome, as_of), known)
    if draft.half_life and job.time_kind == NO_TIME:
        raise InputError('"half_life" needs times, and the book has none. Name them in columns=.')
    _check_enough_contracts(observed, draft)
    if "within" not in known and not observed.census.has_repeats:
        observed = _without_two_periods(observed, job, draft, as_of, evidence)
    _report_census(observed.census, draft, evidence)
    return observed


def _check_enough_contracts(observed: Observed, draft: BuhlmannStraub) -> None:
    needed = len({"collective", "between"} - observed.known.keys())  # a contract for each
    if observed.census.contracts < needed:
        _, weight = TARGETS[draft.target]
        raise InputError(
            f"The fit needs {counted(needed, 'contract')} with {weight} above zero, and the book "
            f"has {observed.census.contracts}. Add contracts, or fix the parameters."
        )


def _without_two_periods(
    by_period: Observed, job: Job, draft: BuhlmannStraub, as_of: Time | None, evidence: Evidence
) -> Observed:
    """Find `within` another way: from single events, or else by taking counts as Poisson."""
    reason = "The book has no times" if job.time_kind == NO_TIME else "No contract has two periods"
    outcome = job.run(partial(_summarise, as_of, draft.cap, by_event=True), CONTRACTS_SCHEMA)
    by_event = Observed(outcome.result, _census(outcome, as_of), by_period.known)
    if by_event.census.weighs_its_losses and by_event.census.has_repeats:
        evidence.findings.append(f"{reason}, so each event is taken as one observation.")
        return by_event
    census = by_period.census
    if draft.target == "frequency" and census.total > 0:
        evidence.caution(f"{reason}, so {AS_POISSON}")
        mean = census.total / census.positive_weight
        return by_period._replace(known=by_period.known | {"within": mean})
    _, weight = TARGETS[draft.target]
    raise InputError(
        f'To estimate "within" the fit needs repeated observations of a contract. '
        f"{reason}, and too few events have {weight} of their own to stand in. "
        "Add periods, or fix it with within=."
    )


def _report_census(census: Census, draft: BuhlmannStraub, evidence: Evidence) -> None:
    evidence.figures.update(contracts=census.contracts, observations=census.observations)
    if not census.left_out:
        return
    evidence.figures.update(
        observations_left_out=census.left_out, total_left_out=census.total_left_out
    )
    total, weight = TARGETS[draft.target]
    evidence.caution(
        f"The fit leaves out {counted(census.left_out, 'observation')} with no {weight} above zero "
        f"and a total {total} of {figure(census.total_left_out)}. The premiums still count that "
        "experience."
    )


def _summarise(
    as_of: Time | None, cap: float | None, partition: Partition, *, by_event: bool
) -> tuple[pa.Table, Census | None]:
    """One partition's contracts and its census. It runs on an executor."""
    experience = partition.experience(as_of)
    if experience is None:
        return pa.table({}), None
    unit: Any = "period"
    if by_event:
        unit = "event"
    elif experience.time_kind == "none":
        unit = "contract"
    basis = partition.journaled.book.basis
    panel = Panel(experience, basis.target, basis.periods, unit)
    cells = panel.cells()
    capped = panel.cells(cap) if cap else cells
    contracts = summarise(capped)
    has_weight = cells.weight > 0
    is_loss = cells.total != 0
    cuts = Cuts.of(panel, cap or np.inf)
    census = Census(
        contracts=len(contracts.weight),
        observations=int(has_weight.sum()),
        losses=int(is_loss.sum()),
        left_out=int((is_loss & ~has_weight).sum()),
        total_left_out=float(cells.total[~has_weight].sum()),
        net_weight=float(cells.weight.sum()),
        positive_weight=float(contracts.weight.sum()),
        total=float(cells.total[has_weight].sum()),
        negative_cells=balance.has_negatives(experience, partition.model),
        amounts_capped=cuts.amounts,
        squares_capped=cuts.squares,
        total_capped=float(np.sum(cells.total - capped.total)),
    )
    return pa.table(contracts._asdict()), census


def _census(outcome: Outcome, as_of: Time | None) -> Census:
    """The log's census: that of each partition, added up field by field."""
    censuses = [report.summary for report in outcome.reports if report.summary]
    if not censuses:
        when = "" if as_of is None else " by then"
        raise InputError(f"There are no events{when} to fit to.")
    return Census._make(sum(values) for values in zip(*censuses, strict=True))
