"""Backtests: for each of the last periods, fit on the earlier ones and score that one."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from stream_cred.engine.intake.rejects import setting_aside
from stream_cred.errors import InputError
from stream_cred.events.calendar import Calendar, calendar_of
from stream_cred.events.keywords import speaking_of_keywords
from stream_cred.events.log import Log
from stream_cred.events.naming import Naming, take_reading
from stream_cred.events.times import Time
from stream_cred.files import opened
from stream_cred.fitting import scores
from stream_cred.fitting.best import STANDARD, Progress, candidates, forecast_by_best, never_chosen
from stream_cred.fitting.fit import FIT_KEYWORDS
from stream_cred.fitting.forecasts import BEST, COLLECTIVE, OWN, Candidate, Forecasts
from stream_cred.fitting.from_log import read_for_fit
from stream_cred.fitting.plan import plan_fit
from stream_cred.jit.compile import Floats
from stream_cred.models.base import COMMON, Model
from stream_cred.models.estimation.experience import Cells
from stream_cred.models.registry import MODELS
from stream_cred.models.unfitted import Unfitted, kind_named
from stream_cred.rate_card.card import RateCard, card_of
from stream_cred.valuation.request import is_about_valuation, wants_valuation
from stream_cred.valuation.settings import product_of

_PERIODS = 3
_FIGURES = ["deviance", "relative", "difference", "std_error", "squared_error"]
_FIGURES += ["actual_over_expected", "gini"]
SCHEMA = pa.schema(
    {"model": pa.string()} | dict.fromkeys(_FIGURES, pa.float64()) | {"note": pa.string()}
)


class Backtest(NamedTuple):
    table: pa.Table
    periods: list[str]  # that were scored
    actual: Cells
    premiums: dict[str, Floats]  # for those cells, by each model that suits


@speaking_of_keywords(*FIT_KEYWORDS, "periods")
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
    listed = [models] if isinstance(models, str | Model) else models or ()
    labels = (
        f"{m.model} (given, {n})" if isinstance(m, Model) else m for n, m in enumerate(listed, 1)
    )
    reading = take_reading(fixed)
    fixed |= {"development": development, "trend": trend, "valued_at": valued_at}
    common, fixed = split_settings(fixed | {"target": target, "period": period})
    given = entrants(dict(zip(labels, listed, strict=True)), fixed)
    common = shared_valuation(given, common)
    card = shared_card(given, tariff)
    needs = card, wants_valuation(common), shared_calendar(given, common)
    with opened(data, Naming.of(columns, reading).for_model(*needs)) as log:
        plan = plan_backtest(given, common, log, card)
        with setting_aside(log, reading.get("rejects"), for_fit=True) as intake:
            book, cut = read_for_fit(plan, intake, as_of)
    return run_backtest(Forecasts(book, plan, cut), given, periods).table


def split_settings(settings: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Those that all models share, and those that fix parameters."""
    common = {k: v for k, v in settings.items() if k in COMMON or is_about_valuation(k)}
    return common, {key: value for key, value in settings.items() if key not in common}


def shared_valuation(given: Sequence[Candidate], common: dict[str, Any]) -> dict[str, Any]:
    """Unless a valuation is asked for, it is that of the first ready-made model."""
    first = next((c.model for c in given if c.model), None)
    if not (first and first.valuation) or wants_valuation(common | {"valued_at": None}):
        return common
    parts = [part.valuation for part in first._models if part.valuation]
    return common | {"valuation": product_of(parts, first.valuation)}


def entrants(models: Mapping[str, str | Model], fixed: Mapping[str, Any]) -> list[Candidate]:
    given = []
    for label, model in models.items():
        if isinstance(model, Model):
            given.append(Candidate(label, model.model, {}, model))
        elif model in (COLLECTIVE, OWN, BEST):
            given.append(Candidate.of(model))
        else:
            kind_named(model)
            given.append(Candidate.of(model, fixed))
    if fixed and not any(candidate.fixed for candidate in given):
        raise InputError("--set fixes the parameters of a model, so name that with --model.")
    return given


def shared_card(given: Sequence[Candidate], tariff: Any) -> RateCard | None:
    """All models share one tariff. Unless it is given, it is that of the first ready-made one."""
    return card_of(tariff) or next((c.model.tariff for c in given if c.model), None)


def shared_calendar(given: Sequence[Candidate], settings: Mapping[str, Any]) -> Calendar:
    """The one that `plan_backtest` will settle on, by which the log is read."""
    first = next((c for c in given if c.name in MODELS), STANDARD)
    stated = {key: value for key, value in settings.items() if value is not None}
    return calendar_of((first.model._common if first.model else {}) | stated)


def plan_backtest(
    given: Sequence[Candidate], settings: Mapping[str, Any], log: Log, card: RateCard | None
) -> Unfitted:
    """All models share one target. Unless it is given, it is that of the first."""
    first = next((c for c in given if c.name in MODELS), STANDARD)
    settings = {key: value for key, value in settings.items() if value is not None}
    own = first.model._common if first.model else {}
    plan = plan_fit(first.name, own | settings, log.fields, card)
    return plan.model_copy(update={"name": BEST})  # which refuses only times that cannot be meant


def everyone(target: str) -> list[Candidate]:
    """What a backtest scores when it is given no models."""
    return [Candidate.of(OWN), *candidates(target), *never_chosen(), Candidate.of(BEST)]


def run_backtest(
    forecasts: Forecasts,
    given: Sequence[Candidate],
    count: int | None,
    progress: Progress = lambda _: None,
) -> Backtest:
    if count is not None and count < 1:
        raise InputError("--periods must be 1 or more.")
    forecasts.need_periods((count or 1) + 2, "Two periods come before the first scored, so this")
    periods, target = forecasts.periods[2:][-(count or _PERIODS) :], forecasts.plan.target
    listed = [Candidate.of(COLLECTIVE), *(given or everyone(target))]
    compared = {candidate.label: candidate for candidate in listed}.values()
    premiums, notes = {}, {}
    for candidate in compared:
        try:
            premiums[candidate.label], notes[candidate.label] = _run(forecasts, candidate, periods)
        except InputError as error:
            notes[candidate.label] = f"Does not suit. {error}"
        progress(1 / len(compared))
    actual = forecasts.actual(periods)
    parts = {label: scores.by_contract(target, actual, p) for label, p in premiums.items()}
    rows = [
        {"model": label, "note": note}
        | (_score(actual, premiums[label], parts[label], parts) if label in parts else {})
        for label, note in notes.items()
    ]
    table = pa.Table.from_pylist(rows, SCHEMA)
    return Backtest(table, [*map(forecasts.show, periods)], actual, premiums)


def _run(
    forecasts: Forecasts, candidate: Candidate, periods: list[float]
) -> tuple[Floats, str | None]:
    if candidate.name != BEST:
        note = (
            "Used as it is: it may have been fitted to these periods." if candidate.model else None
        )
        return np.concatenate([forecasts.of(candidate, period) for period in periods]), note
    chosen, premiums = zip(*(forecast_by_best(forecasts, p) for p in periods), strict=True)
    choices = (f"{forecasts.show(p)}: {c.label}" for p, c in zip(periods, chosen, strict=True))
    return np.concatenate(premiums), f"Chose {'; '.join(choices)}."


def _score(
    actual: Cells, premiums: Floats, own: Floats, parts: Mapping[str, Floats]
) -> dict[str, float | None]:
    """The difference is to buhlmann-straub where that is in the test, else to the collective."""
    gap = scores.gap(own, parts.get(STANDARD.label, parts[COLLECTIVE]))
    with np.errstate(all="ignore"):
        figures = (
            own.sum(),
            own.sum() / parts[COLLECTIVE].sum(),
            gap.size,
            gap.std_error,
            scores.squared_error(actual, premiums),
            actual.total.sum() / np.sum(actual.weight * premiums),
            scores.gini(actual, premiums),
        )
    return {n: float(f) if np.isfinite(f) else None for n, f in zip(_FIGURES, figures, strict=True)}
