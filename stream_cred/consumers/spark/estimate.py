"""Fit Bühlmann-Straub on Spark. Contracts stay on the executors; only sums reach the driver."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as sql

from stream_cred.consumers.spark.census import CONTRACTS_SCHEMA, Census, Observed, observe
from stream_cred.consumers.spark.driver import Columns, Job, Rejects, empty_log
from stream_cred.consumers.spark.executor import Partition
from stream_cred.engine.engine import Engine
from stream_cred.errors import InputError, quoted
from stream_cred.events.calendar import calendar_of
from stream_cred.events.times import KINDS, NO_TIME, Time
from stream_cred.fitting.settings import is_about_valuation, read_request
from stream_cred.hints import Call, worded_for
from stream_cred.jit.compile import Floats
from stream_cred.models.base import CALENDAR
from stream_cred.models.buhlmann_straub.cap import Cuts, with_excess
from stream_cred.models.buhlmann_straub.fit import draft_of, report_cap, report_no_credibility
from stream_cred.models.buhlmann_straub.model import BuhlmannStraub, k_of
from stream_cred.models.estimation import balance
from stream_cred.models.estimation.doubt import uncertainty_in_parts
from stream_cred.models.estimation.experience import Cells
from stream_cred.models.estimation.findings import Evidence, describe_credibility
from stream_cred.models.estimation.observations import check_keys
from stream_cred.models.estimation.structure import (
    METHODS,
    Contracts,
    Structure,
    check_method,
    estimate_in_parts,
)
from stream_cred.models.registry import build_model
from stream_cred.models.request import FitRequest
from stream_cred.rate_card.card import card_of

_NAME = "buhlmann-straub"
_DOOR = Call(("target", "period", "as_of", "columns", "tariff", "rejects", "fixed", *CALENDAR))
_NO_CREDIBILITY = "If a few large losses swell the variance within contracts, limit them with cap=."
_QUANTILE_ACCURACY = 10**5  # in Spark's terms. It gives the exact median of 50,000 contracts


class _Choices(NamedTuple):
    """What the caller has fixed, sorted by the step of the fit that reads it."""

    method: str
    fixed: dict[str, Any]  # keys of BuhlmannStraub, without its adjustments
    draft: BuhlmannStraub  # has what is fixed, and placeholders for the rest

    @property
    def known(self) -> dict[str, float]:
        """The structure parameters that are fixed."""
        return {key: getattr(self.draft, key) for key in Structure._fields if key in self.fixed}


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
    with worded_for(_DOOR):
        _check_supported(model, fixed)
        card = card_of(tariff)
        header = empty_log(events, columns, card, calendar=calendar_of(fixed))
        settings = {"target": target, "period": period, **fixed}
        request = read_request(_NAME, settings, header.fields, card)
        choices = _read_choices(request)
        # The log is read without the cap and the decay, whose rules are for premiums.
        reading_model = draft_of(request.common).with_tariff(card)
        Engine(reading_model).premiums(as_of)  # checks `as_of` before any job starts
        job = Job(events, header, reading_model, rejects, _DOOR)

        evidence = Evidence({"method": choices.method})
        observed = observe(job, choices.draft, as_of, choices.known, evidence)
        parameters = _estimate(observed, choices, evidence)
        fitted = BuhlmannStraub(**parameters, time_kind=KINDS[job.time_kind or NO_TIME])
        has_negatives = bool(observed.census.negative_cells)
        fitted = balance.with_given(fitted, request.adjustments, has_negatives)
        ratio = _totals(job, fitted, as_of).ratio(evidence.left_out)
        fitted = balance.balanced(fitted, ratio, request.fixed, evidence)
        return fitted._with(tariff=card, evidence=evidence.as_json())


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


def _read_choices(request: FitRequest) -> _Choices:
    fixed = check_keys(request.parameters | request.common, BuhlmannStraub, "method")
    method = fixed.pop("method", METHODS[0])
    check_method(method)
    return _Choices(method, fixed, draft_of(fixed))


def _estimate(observed: Observed, choices: _Choices, evidence: Evidence) -> dict[str, Any]:
    """The model's parameters, but for its adjustments."""
    census = observed.census
    sum_partitions = partial(_sum_partitions, observed.contracts)
    structure = estimate_in_parts(sum_partitions, choices.method, **observed.known)
    parameters = choices.fixed | structure._asdict()
    parameters["between"] = max(structure.between, 0.0)
    parameters["uncertainty"] = uncertainty_in_parts(sum_partitions, structure, observed.known)

    if choices.draft.cap and "excess" in choices.fixed:
        parameters["excess"] = choices.draft.excess
        report_cap(census.amounts_capped, parameters["excess"], evidence)
    elif choices.draft.cap:
        parameters["excess"] = _excess(census)
        report_cap(census.amounts_capped, parameters["excess"], evidence)
        cuts = Cuts(census.amounts_capped, census.squares_capped)
        parameters["uncertainty"] = with_excess(BuhlmannStraub(**parameters), cuts, sum_partitions)

    if "between" not in observed.known and structure.between <= 0:
        report_no_credibility(structure.between, _NO_CREDIBILITY, evidence)
    quantiles = _weight_quantiles(observed.contracts, census.contracts)
    k = k_of(BuhlmannStraub(**parameters))
    evidence.findings += describe_credibility(quantiles, k, choices.draft.half_life)
    return parameters


def _excess(census: Census) -> float:
    """What the cap cut off, per unit of weight."""
    weight = census.net_weight if census.net_weight > 0 else census.positive_weight
    return census.total_capped / weight if weight else 0.0


def _sum_partitions(contracts: DataFrame, sums: Callable[[Contracts], Sequence[float]]) -> Floats:
    """Apply `sums` to the contracts of each partition, and collect a row for each partition."""

    def task(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        # Each block has a row for each field. The empty one serves a partition without contracts.
        blocks = [np.empty((len(Contracts._fields), 0))]
        blocks += [batch.to_tensor().to_numpy().T for batch in batches if len(batch)]
        values = sums(Contracts(*np.hstack(blocks)))
        yield pa.record_batch({"sums": [[float(value) for value in values]]})

    rows = contracts.mapInArrow(task, "sums array<double>").collect()
    return np.array([row["sums"] for row in rows])


def _weight_quantiles(contracts: DataFrame, count: int) -> Cells:
    """Four stand-in contracts with the book's least, two middle and greatest weights.

    `describe_credibility` reports no more than the least, the median and the greatest.
    """
    weights = np.zeros(0)
    if count:
        middle_ranks = ((count - 1) // 2, count // 2)
        shares = [0, *((rank + 0.5) / count for rank in middle_ranks), 1]
        quantiles = sql.percentile_approx("weight", shares, _QUANTILE_ACCURACY)
        [row] = contracts.select(quantiles.alias("quantiles")).collect()
        weights = np.array(row["quantiles"])
    no_periods = np.full(len(weights), np.nan)
    no_totals = np.zeros(len(weights))
    return Cells(np.arange(len(weights)), no_periods, no_totals, weights)


def _totals(job: Job, model: BuhlmannStraub, as_of: Time | None) -> balance.Totals:
    """The whole log's premiums and losses under the fitted model. It reads the log once more."""
    outcome = job.run(partial(_partition_totals, as_of, model._to_json()), CONTRACTS_SCHEMA)
    totals = [report.summary or (0, 0) for report in outcome.reports]
    return balance.Totals(*np.sum(totals, axis=0))


def _partition_totals(
    as_of: Time | None, model_json: str, partition: Partition
) -> tuple[pa.Table, balance.Totals | None]:
    """One partition's premiums and losses. It runs on an executor, and returns no rows."""
    experience = partition.experience(as_of)
    if experience is None:
        return pa.table({}), None
    model = build_model(json.loads(model_json))
    return pa.table({}), balance.Totals.of(model, experience)
