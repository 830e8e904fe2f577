"""Backtests: for each of the last periods, fit on the earlier ones and score that one."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from stream_cred.engine.intake.rejects import setting_aside
from stream_cred.errors import InputError
from stream_cred.events.naming import Naming, take_reading
from stream_cred.events.times import Time
from stream_cred.files import opened
from stream_cred.fitting import scores
from stream_cred.fitting.backtest_setup import BacktestSetup
from stream_cred.fitting.best import WARM_UP_PERIODS, Progress, forecast_by_best, no_progress
from stream_cred.fitting.candidates import COLLECTIVE, STANDARD, Candidate, everyone
from stream_cred.fitting.fit import FIT_KEYWORDS
from stream_cred.fitting.forecasts import Forecasts
from stream_cred.fitting.from_log import read_for_fit
from stream_cred.hints import ANY_COMMAND, Call, Option, worded_for
from stream_cred.jit.compile import Floats
from stream_cred.models.base import Model
from stream_cred.models.estimation.experience import Cells
from stream_cred.models.request import BEST

_USUAL_PERIODS = 3  # that are scored
SCHEMA = pa.schema(
    {
        "model": pa.string(),
        "deviance": pa.float64(),
        "relative": pa.float64(),
        "difference": pa.float64(),
        "std_error": pa.float64(),
        "squared_error": pa.float64(),
        "actual_over_expected": pa.float64(),
        "gini": pa.float64(),
        "note": pa.string(),
    }
)


class Backtest(NamedTuple):
    table: pa.Table
    periods: list[str]  # that were scored
    actual: Cells
    premiums: dict[str, Floats]  # for those cells, by each model that suits


class _Outcome(NamedTuple):
    """What came of one model's forecasts."""

    premiums: Floats | None  # None if it does not suit the log
    note: str | None = None


@worded_for(Call((*FIT_KEYWORDS, "models", "periods")))
def backtest(
    data: Any,
    models: Sequence[str | Model] | str | Model | None = None,
    *,
    periods: int | None = None,
    target: str | None = None,
    period: str | None = None,
    as_of: Time | None = None,
    columns: Mapping[str, str | Sequence[str]] | None = None,
    tariff: Any = None,
    development: str | Sequence[float] | None = None,
    trend: str | float | None = None,
    valued_at: Time | None = None,
    **fixed: Any,
) -> pa.Table:
    """Score models on the last periods of a log, each fitted on the periods before.

    Parameters
    ----------
    data
        A frame, a path, or a list of paths.
    models
        Names, which are fitted anew for each period, and models, which are used as they are. By
        default, all that could suit. The collective premium is always scored.
    periods
        How many of the last periods to score. By default three, or as many as the log allows.
    target, period, as_of, columns, tariff
        As for `fit`.
    development, trend, valued_at
        As for `fit`. Each period is then predicted from what was known before it, and scored
        against the latest figures.
    **fixed
        The options for reading a log, `year_start` and `zone`, as for `fit`; and parameters to fix
        in each model that is given by name.

    Returns
    -------
    pyarrow.Table
        A row a model. A lower `deviance` is better, and `relative` is its share of the
        collective's.

    Examples
    --------
    >>> columns = {"contract_id": "state", "time": "quarter", "exposure": "weight"}
    >>> scores = sc.backtest("examples/hachemeister.csv", "buhlmann-straub", columns=columns)
    >>> scores["model"].to_pylist()
    ['collective', 'buhlmann-straub']
    >>> [share < 1 for share in scores["relative"].to_pylist()]
    [False, True]
    """
    reading = take_reading(fixed)
    settings = fixed | {
        "development": development,
        "trend": trend,
        "valued_at": valued_at,
        "target": target,
        "period": period,
    }
    setup = BacktestSetup.of(_by_label(models), settings, tariff)
    with opened(data, setup.naming_from(Naming.of(columns, reading))) as log:
        request = setup.request_for(log.fields)
        with setting_aside(log, reading.get("rejects"), for_fit=True) as intake:
            book, last_time = read_for_fit(request.basis, intake, as_of)
    return run_backtest(Forecasts(book, request, last_time), setup.candidates, periods).table


def _by_label(models: Sequence[str | Model] | str | Model | None) -> dict[str, str | Model]:
    if isinstance(models, str | Model):
        models = [models]
    by_label: dict[str, str | Model] = {}
    for number, model in enumerate(models or (), 1):
        label = f"{model.model} (given, {number})" if isinstance(model, Model) else model
        by_label[label] = model
    return by_label


def run_backtest(
    forecasts: Forecasts,
    candidates: Sequence[Candidate],
    period_count: int | None,
    progress: Progress = no_progress,
) -> Backtest:
    """Score the collective and these candidates, or without any, all that could suit."""
    target = forecasts.request.target
    periods = _scored_periods(forecasts, period_count)
    listed = [Candidate.of(COLLECTIVE), *(candidates or everyone(target))]
    by_label = {candidate.label: candidate for candidate in listed}  # so that none runs twice

    premiums = {}
    notes = {}
    for label, candidate in by_label.items():
        outcome = _try(forecasts, candidate, periods)
        notes[label] = outcome.note
        if outcome.premiums is not None:
            premiums[label] = outcome.premiums
        progress(1 / len(by_label))

    actual = forecasts.actual(periods)
    figures = _score(target, actual, premiums)
    rows = [{"model": label, "note": notes[label], **figures.get(label, {})} for label in by_label]
    period_names = [forecasts.show(period) for period in periods]
    return Backtest(pa.Table.from_pylist(rows, SCHEMA), period_names, actual, premiums)


def _scored_periods(forecasts: Forecasts, count: int | None) -> list[float]:
    if count is not None and count < 1:
        raise InputError(f"{Option('periods')} must be 1 or more.")
    least = WARM_UP_PERIODS + (count or 1)
    forecasts.need_periods(least, "Two periods come before the first scored, so this")
    return forecasts.periods[WARM_UP_PERIODS:][-(count or _USUAL_PERIODS) :]


@worded_for(ANY_COMMAND)  # a note is part of the table, which is the same by every door
def _try(forecasts: Forecasts, candidate: Candidate, periods: list[float]) -> _Outcome:
    try:
        if candidate.name == BEST:
            return _try_best(forecasts, periods)
        premiums = np.concatenate([forecasts.of(candidate, period) for period in periods])
    except InputError as error:
        return _Outcome(None, f"Does not suit. {error}")
    if candidate.model:
        return _Outcome(premiums, "Used as it is: it may have been fitted to these periods.")
    return _Outcome(premiums)


def _try_best(forecasts: Forecasts, periods: list[float]) -> _Outcome:
    by_period = []
    choices = []
    for period in periods:
        chosen, premiums = forecast_by_best(forecasts, period)
        by_period.append(premiums)
        choices.append(f"{forecasts.show(period)}: {chosen.label}")
    return _Outcome(np.concatenate(by_period), f"Chose {'; '.join(choices)}.")


def _score(
    target: str, actual: Cells, premiums_by_label: Mapping[str, Floats]
) -> dict[str, dict[str, float | None]]:
    """Each model's figures in the table.

    The difference is to buhlmann-straub where that is in the test, and else to the collective.
    """
    deviances = {
        label: scores.by_contract(target, actual, premiums)
        for label, premiums in premiums_by_label.items()
    }
    rows = {}
    for label, premiums in premiums_by_label.items():
        gap = scores.gap(deviances[label], deviances.get(STANDARD.label, deviances[COLLECTIVE]))
        with np.errstate(all="ignore"):
            figures = {
                "deviance": deviances[label].sum(),
                "relative": deviances[label].sum() / deviances[COLLECTIVE].sum(),
                "difference": gap.size,
                "std_error": gap.std_error,
                "squared_error": scores.squared_error(actual, premiums),
                "actual_over_expected": actual.total.sum() / np.sum(actual.weight * premiums),
                "gini": scores.gini(actual, premiums),
            }
        rows[label] = {name: _if_finite(figure) for name, figure in figures.items()}
    return rows


def _if_finite(figure: float) -> float | None:
    return float(figure) if np.isfinite(figure) else None
