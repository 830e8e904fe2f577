"""Fit Bühlmann-Straub on Spark. Contracts stay on the executors; only sums reach the driver."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as sql
from pyspark.sql.types import DoubleType, StructField, StructType

from stream_cred.consumers.spark.driver import Columns, Job, Outcome, Rejects, empty_log
from stream_cred.consumers.spark.executor import Partition
from stream_cred.engine.engine import Engine
from stream_cred.errors import InputError, counted, quoted
from stream_cred.events.calendar import calendar_of
from stream_cred.events.record import TARGETS
from stream_cred.events.times import KINDS, NO_TIME, Time
from stream_cred.fitting.plan import plan_fit
from stream_cred.jit.compile import Floats
from stream_cred.models.buhlmann_straub.cap import Cuts, with_excess
from stream_cred.models.buhlmann_straub.fit import (
    draft_of,
    report_cap,
    report_no_credibility,
)
from stream_cred.models.buhlmann_straub.model import BuhlmannStraub, k_of
from stream_cred.models.estimation import balance
from stream_cred.models.estimation.doubt import uncertainty_in_parts
from stream_cred.models.estimation.experience import Cells
from stream_cred.models.estimation.findings import Evidence, describe_credibility, figure
from stream_cred.models.estimation.observations import AS_POISSON, Panel, check_keys
from stream_cred.models.estimation.structure import (
    METHODS,
    Contracts,
    Structure,
    check_method,
    estimate_in_parts,
    summarise,
)
from stream_cred.models.registry import build_model
from stream_cred.rate_card.card import card_of
from stream_cred.valuation.request import is_about_valuation

_NAME = "buhlmann-straub"
_SCHEMA = StructType([StructField(name, DoubleType()) for name in Contracts._fields])
_NO_CREDIBILITY = "If a few large losses swell the variance within contracts, limit them with cap=."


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


def fit(
    events: DataFrame,
    model: str = _NAME,
    *,
    target: str | None = None,
    period: str = "year",
    as_of: Time | None = None,
    columns: Columns | None = None,
    tariff: Any = None,
    rejects: Rejects | None = None,
    **fixed: Any,
) -> BuhlmannStraub:
    """The Bühlmann-Straub model that `stream_cred.fit` would give for these events.

    Parameters
    ----------
    events
        A Spark DataFrame with a row for each event. It must not be a streaming one.
    model
        Only `"buhlmann-straub"`. Fit any other on one machine, on a sample of whole contracts.
    target
        What to rate: `"loss"`, `"frequency"` or `"severity"`. By default the columns decide.
    period
        The length of one observation, if times are dates: `"year"`, `"quarter"` or `"month"`.
    as_of
        Use only the events up to this date or period.
    columns
        The column of any field that is not named after it, as in `{"amount": "Paid"}`.
    tariff
        A `Tariff`, to rate each contract relative to its class.
    rejects
        A function that is given the DataFrame of bad rows, as in `premiums`.
    **fixed
        Parameters of `BuhlmannStraub` to fix instead of estimating, and the `method` of
        estimation. `cap` and `half_life` must be numbers, not `"auto"`. `year_start` and `zone` are
        as in `Model`. The settings of a valuation, such as `development`, are refused.

    Returns
    -------
    BuhlmannStraub
        The fitted model.

    Examples
    --------
    `session` is a `SparkSession`.

    >>> from stream_cred.consumers import spark
    >>> rows = [("A", 2024, 90.0), ("A", 2025, 110.0), ("B", 2024, 10.0), ("B", 2025, 30.0)]
    >>> model = spark.fit(session.createDataFrame(rows, ["contract_id", "time", "amount"]))
    >>> round(model.collective), round(model.within), round(model.between)
    (60, 200, 3100)
    """
    _check_supported(model, fixed)
    card = card_of(tariff)
    header = empty_log(events, columns, card, calendar=calendar_of(fixed))
    plan = plan_fit(_NAME, {"target": target, "period": period, **fixed}, header.fields, card)
    own, given = balance.split_adjustments(plan.fixed)
    fixed = check_keys(own | plan._common, BuhlmannStraub, "method")
    check_method(method := fixed.pop("method", METHODS[0]))
    draft, evidence = draft_of(fixed), Evidence({"method": method})
    known = {key: getattr(draft, key) for key in Structure._fields if key in fixed}
    # Read without the cap and the decay, whose rules are for premiums.
    reader = draft_of(plan._common).with_tariff(card)
    Engine(reader).premiums(as_of)  # checks `as_of` before any job starts
    job = Job(events, header, reader, rejects)
    contracts, census = _observe(job, draft, as_of, known, evidence)

    structure = estimate_in_parts(parts := partial(_sums, contracts), method, **known)
    fitted = {**fixed, **structure._asdict(), "between": max(structure.between, 0.0)}
    fitted["uncertainty"] = uncertainty_in_parts(parts, structure, known)
    if draft.cap:
        weight = census.net_weight if census.net_weight > 0 else census.positive_weight
        excess = census.total_capped / weight if weight else 0.0
        fitted["excess"] = draft.excess if "excess" in fixed else excess
        report_cap(census.amounts_capped, fitted["excess"], evidence)
        if "excess" not in fixed:
            cuts = Cuts(census.amounts_capped, census.squares_capped)
            fitted["uncertainty"] = with_excess(BuhlmannStraub(**fitted), cuts, parts)
    if "between" not in known and structure.between <= 0:
        report_no_credibility(structure.between, _NO_CREDIBILITY, evidence)
    quantiles, k = _weight_quantiles(contracts, census.contracts), k_of(BuhlmannStraub(**fitted))
    evidence.findings += describe_credibility(quantiles, k, draft.half_life)
    found = BuhlmannStraub(**fitted, time_kind=KINDS[job.time_kind or NO_TIME])
    found = balance.with_given(found, given, bool(census.negative_cells))
    reports = job.run(partial(_totals, as_of, found._to_json()), _SCHEMA).reports
    totals = balance.Totals(*np.sum([report.summary or (0, 0) for report in reports], axis=0))
    found = balance.balanced(found, totals.ratio(evidence.left_out), plan.fixed, evidence)
    return found._with(tariff=card, evidence=evidence.as_json())


def _totals(
    as_of: Time | None, model_file: str, partition: Partition
) -> tuple[pa.Table, balance.Totals | None]:
    """One partition's premiums and losses under the fitted model. It runs on an executor."""
    experience, model = partition.experience(as_of), build_model(json.loads(model_file))
    return pa.table({}), balance.Totals.of(model, experience) if experience else None


def _check_supported(model: str, fixed: dict[str, Any]) -> None:
    remedy = "with stream_cred.fit, on a sample of whole contracts"
    if model != _NAME:
        raise InputError(f'Spark fits only "{_NAME}". Fit {quoted(model)} {remedy}.')
    for key in ("cap", "half_life"):
        if fixed.get(key) == "auto":
            raise InputError(f'Spark cannot choose "{key}". Give a number: choose it {remedy}.')
    for key, value in fixed.items():
        if is_about_valuation(key) and value is not None:
            raise InputError(
                f"Spark cannot fit under a valuation, which {quoted(key)} asks for. Fit the model "
                f"{remedy}, and give it to spark.premiums."
            )


def _observe(
    job: Job, draft: BuhlmannStraub, as_of: Time | None, known: dict[str, float], evidence: Evidence
) -> tuple[DataFrame, Census]:
    """A row of sums for each contract, and the census of the whole log.

    An observation is a period, or an event if no contract has two periods, as on one machine.
    If neither will do and the counts are taken as Poisson, it adds `within` to `known`.
    """
    outcome = job.run(partial(_summarise, as_of, draft.cap, False), _SCHEMA)
    job.check_reports(outcome)
    census, timed = _census(outcome, as_of), job.time_kind != NO_TIME
    total, weight = TARGETS[draft.target]
    if draft.half_life and not timed:
        raise InputError('"half_life" needs times, and the book has none. Name them in columns=.')
    if census.contracts < (needed := len({"collective", "between"} - {*known})):
        raise InputError(
            f"The fit needs {counted(needed, 'contract')} with {weight} above zero, and the book "
            f"has {census.contracts}. Add contracts, or fix the parameters."
        )
    if "within" not in known and census.observations == census.contracts:
        reason = "No contract has two periods" if timed else "The book has no times"
        by_event = job.run(partial(_summarise, as_of, draft.cap, True), _SCHEMA)
        events = _census(by_event, as_of)
        if 2 * events.left_out <= events.losses and events.observations > events.contracts:
            outcome, census = by_event, events
            evidence.findings.append(f"{reason}, so each event is taken as one observation.")
        elif draft.target == "frequency" and census.total > 0:
            known["within"] = census.total / census.positive_weight
            evidence.caution(f"{reason}, so {AS_POISSON}")
        else:
            raise InputError(
                f'To estimate "within" the fit needs repeated observations of a contract. '
                f"{reason}, and too few events have {weight} of their own to stand in. "
                "Add periods, or fix it with within=."
            )
    evidence.figures.update(contracts=census.contracts, observations=census.observations)
    if left_out := census.left_out:
        lost = census.total_left_out
        evidence.figures.update(observations_left_out=left_out, total_left_out=lost)
        evidence.caution(
            f"The fit leaves out {counted(left_out, 'observation')} with no {weight} above zero "
            f"and a total {total} of {figure(lost)}. The premiums still count that experience."
        )
    return outcome.result, census


def _summarise(
    as_of: Time | None, cap: float | None, by_event: bool, partition: Partition
) -> tuple[pa.Table, Census | None]:
    """One partition's contracts and its census. It runs on an executor."""
    if (experience := partition.experience(as_of)) is None:
        return pa.table({}), None
    model, timed = partition.journaled.book.model, experience.time_kind != "none"
    unit: Any = "event" if by_event else "period" if timed else "contract"
    panel = Panel(experience, model.target, model._periods, unit)
    cells = panel.cells()
    capped = panel.cells(cap) if cap else cells
    book, weighed, is_loss = summarise(capped), cells.weight > 0, cells.total != 0
    cuts = Cuts.of(panel, cap or np.inf)
    return pa.table(book._asdict()), Census(
        contracts=len(book.weight),
        observations=int(weighed.sum()),
        losses=int(is_loss.sum()),
        left_out=int((is_loss & ~weighed).sum()),
        total_left_out=float(cells.total[~weighed].sum()),
        net_weight=float(cells.weight.sum()),
        positive_weight=float(book.weight.sum()),
        total=float(cells.total[weighed].sum()),
        negative_cells=balance.has_negatives(experience, model),
        amounts_capped=cuts.amounts,
        squares_capped=cuts.squares,
        total_capped=float(np.sum(cells.total - capped.total)),
    )


def _census(outcome: Outcome, as_of: Time | None) -> Census:
    if not (parts := [report.summary for report in outcome.reports if report.summary]):
        raise InputError(f"There are no events{'' if as_of is None else ' by then'} to fit to.")
    return Census._make(map(sum, zip(*parts, strict=True)))


def _sums(contracts: DataFrame, sums: Callable[[Contracts], Sequence[float]]) -> Floats:
    """Apply `sums` to the contracts of each partition, and collect a row for each partition."""

    def task(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        columns = [batch.to_tensor().to_numpy().T for batch in batches if len(batch)]
        part = Contracts(*np.hstack([np.empty((len(Contracts._fields), 0)), *columns]))
        yield pa.record_batch({"sums": [[float(value) for value in sums(part)]]})

    return np.array([row[0] for row in contracts.mapInArrow(task, "sums array<double>").collect()])


def _weight_quantiles(contracts: DataFrame, count: int) -> Cells:
    """Four stand-in contracts with the book's least, median and greatest weights, which is all that
    `describe_credibility` reports. Above 50,000 contracts the median is approximate.
    """
    weights = np.zeros(0)
    if count:
        middle = [(rank + 0.5) / count for rank in ((count - 1) // 2, count // 2)]
        [row] = contracts.select(sql.percentile_approx("weight", [0, *middle, 1], 10**5)).collect()
        weights = np.array(row[0])
    return Cells(np.arange(len(weights)), weights * np.nan, weights * 0, weights)
