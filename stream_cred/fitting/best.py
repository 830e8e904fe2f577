"""Choose a model: dynamic credibility, unless another would have predicted the past far better."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from stream_cred.errors import InputError
from stream_cred.fitting import scores
from stream_cred.fitting.forecasts import Candidate, Forecasts
from stream_cred.jit.compile import Floats
from stream_cred.models.base import Model
from stream_cred.models.estimation.balance import split_adjustments
from stream_cred.models.estimation.deviance import NAMES
from stream_cred.models.estimation.experience import Cells
from stream_cred.models.registry import DEFAULT_MODEL, MODELS

STANDARD, FAVOURITE = Candidate.of(DEFAULT_MODEL), Candidate.of("dynamic")
Progress = Callable[[float], None]  # told of each further share of the work that is done
LEAST_PERIODS = 3
_JUDGED = 3  # the candidates are judged on this many of the latest periods
_WORTHWHILE = 0.02  # a gain, as a share of the favourite's deviance
_BY_CHANCE = 0.001  # the odds at which a rival that is no better may still seem to be


class Trial(NamedTuple):
    candidate: Candidate
    deviance: float
    gap: scores.Gap  # to the favourite
    is_significant: bool

    @property
    def gain(self) -> float:
        return -self.gap.size / (self.deviance - self.gap.size) if self.gap.size < 0 else 0.0

    @property
    def is_convincing(self) -> bool:
        return self.gain >= _WORTHWHILE and self.is_significant


def candidates(target: str) -> Iterator[Candidate]:
    """What the models put forward for this target. Those that do not suit a log drop out when
    fitted. Models for every target come before specialists.
    """
    for name, kind in sorted(MODELS.items(), key=lambda item: -len(item[1]._CANDIDATES)):
        for fixed in kind._CANDIDATES.get(target, ()):
            yield Candidate.of(name, fixed)


def never_chosen() -> list[Candidate]:
    """The models that put no candidate forward. A backtest scores them all the same."""
    return [Candidate.of(name) for name, kind in MODELS.items() if not kind._CANDIDATES]


def _judged_periods(forecasts: Forecasts, before: float) -> list[float]:
    return [period for period in forecasts.periods[2:] if period < before][-_JUDGED:]


def trials(forecasts: Forecasts, before: float, progress: Progress) -> list[Trial]:
    """Every candidate that suits, judged on periods before this one, the least deviance first."""
    forecasts, target = forecasts.sample, forecasts.plan.target
    if not (periods := _judged_periods(forecasts, before)):
        return []
    actual, found = forecasts.actual(periods), []
    try:
        favoured = _judged(forecasts, FAVOURITE, periods)
    except InputError:
        return []
    everyone = [
        c for c in candidates(target) if MODELS[c.name]._TAKES_TARIFF or not forecasts.plan.tariff
    ]
    for candidate in everyone:
        with suppress(InputError):
            both = _judged(forecasts, candidate, periods), favoured
            ours, theirs = (scores.by_contract(target, actual, premiums) for premiums in both)
            if np.isfinite(deviance := float(ours.sum())):
                gap = scores.gap(ours, theirs)
                found.append(Trial(candidate, deviance, gap, _ranks_better(target, actual, *both)))
        progress(1 / len(everyone))
    return sorted(found, key=lambda trial: trial.deviance)


def _ranks_better(target: str, actual: Cells, premiums: Floats, favoured: Floats) -> bool:
    """Beyond chance. Luck with the book's level comes to all contracts at once, and would pass for
    evidence, so both are first given each period's best level.
    """
    from scipy.special import stdtrit

    levelled = (scores.at_best_levels(target, actual, each) for each in (premiums, favoured))
    ours, theirs = (scores.by_contract(target, actual, each) for each in levelled)
    gap = scores.gap(ours, theirs)
    return bool(-gap.size > stdtrit(len(ours) - 1, 1 - _BY_CHANCE) * gap.std_error)


def _judged(forecasts: Forecasts, candidate: Candidate, periods: list[float]) -> Floats:
    """Where the past was still too short for the candidate, it gains and loses nothing."""
    earlier = (_first_that_suits(forecasts, [candidate], period)[1] for period in periods[:-1])
    last = forecasts.of(candidate, periods[-1])
    return np.concatenate([*earlier, last])


def _first_that_suits(
    forecasts: Forecasts, wanted: list[Candidate], period: float
) -> tuple[Candidate, Floats]:
    for candidate in [*wanted, FAVOURITE]:
        with suppress(InputError):
            return candidate, forecasts.of(candidate, period)
    return STANDARD, forecasts.of(STANDARD, period)


def _convincing(found: list[Trial]) -> list[Candidate]:
    return [trial.candidate for trial in found if trial.is_convincing]


def forecast_by_best(forecasts: Forecasts, period: float) -> tuple[Candidate, Floats]:
    """The candidate that the earlier periods favour, and its premiums for this one."""
    found = trials(forecasts, period, lambda _: None)
    return _first_that_suits(forecasts, _convincing(found), period)


def fit_best(forecasts: Forecasts, progress: Progress) -> Model:
    """Fit the most trusted candidate to the whole log."""
    own, adjustments = split_adjustments(forecasts.plan.fixed)
    if own:
        raise InputError(
            "The model best chooses its own parameters, so --set takes only balance, floor and "
            "uncertainty."
        )
    forecasts.need_periods(LEAST_PERIODS, "To choose a model, the fit")
    found = trials(forecasts, np.inf, progress)
    for candidate in [*_convincing(found), FAVOURITE, STANDARD]:
        try:
            adjusted = candidate._replace(fixed={**candidate.fixed, **adjustments})
            model = forecasts.fit(adjusted, forecasts.experience)
            break
        except InputError:  # the last period, which no trial was fitted to, may rule it out
            if candidate is STANDARD:
                raise
    evidence = _evidence(forecasts, found, candidate, model.evidence or {})
    return model.model_copy(update={"evidence": evidence}).with_tariff(forecasts.plan.tariff)


def _evidence(
    forecasts: Forecasts, found: list[Trial], chosen: Candidate, own: dict[str, Any]
) -> dict[str, Any]:
    periods = ", ".join(map(forecasts.show, _judged_periods(forecasts.sample, np.inf)))
    sample = ", on a sample of the contracts" * (forecasts.sample is not forecasts)
    how = (
        f"Each candidate predicted {periods} from the periods before{sample}, and was scored by "
        f"the {NAMES[forecasts.plan.target]} deviance."
    )
    findings = [how] if found else ["The past is too thin to compare models on."]
    verdict = f"No model beat {FAVOURITE.label} by a clear margin, so that is kept."
    if chosen is STANDARD:
        verdict = f"The {FAVOURITE.label} model does not suit this log, so {chosen.label} is used."
    rows = []
    for trial in found:
        figures = {"difference": trial.gap.size, "std_error": trial.gap.std_error}
        row = {"model": trial.candidate.label, "deviance": trial.deviance}
        figures = {name: value for name, value in figures.items() if np.isfinite(value)}
        rows.append(row | figures | {"chosen": trial.candidate == chosen})
        if trial.candidate == chosen and trial.is_convincing:
            gain = f"its deviance is {trial.gain:.1%} below that of {FAVOURITE.label}"
            verdict = f"{chosen.label} is chosen: {gain}."
    findings += [verdict, *own.get("findings", [])]
    return own | {"chosen": chosen.label, "candidates": rows, "findings": findings}
