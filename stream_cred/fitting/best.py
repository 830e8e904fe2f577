"""Choose a model: dynamic credibility, unless another would have predicted the past far better."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from stream_cred.errors import InputError
from stream_cred.fitting import scores
from stream_cred.fitting.candidates import FAVOURITE, STANDARD, Candidate, put_forward
from stream_cred.fitting.forecasts import Forecasts
from stream_cred.hints import Parameter
from stream_cred.jit.compile import Floats
from stream_cred.models.base import Model
from stream_cred.models.estimation.deviance import NAMES
from stream_cred.models.estimation.experience import Cells
from stream_cred.models.registry import MODELS

Progress = Callable[[float], None]  # told of each further share of the work that is done
WARM_UP_PERIODS = 2  # a fit needs so many, so they are never scored
LEAST_PERIODS = WARM_UP_PERIODS + 1
_JUDGED_PERIODS = 3  # the candidates are judged on this many of the latest
_WORTHWHILE = 0.02  # a gain, as a share of the favourite's deviance
_BY_CHANCE = 0.001  # the odds at which a rival that is no better may still seem to be


def no_progress(_: float) -> None:
    """The `Progress` of work that nobody watches."""


class _AllFixed(Parameter):
    """All the values that a fit is told to fix, as the subject of a verb in the singular."""

    def in_python(self) -> str:
        return "`**fixed`"


class Trial(NamedTuple):
    """How one candidate predicted the judged periods."""

    candidate: Candidate
    deviance: float
    gap: scores.Gap  # to the favourite
    is_significant: bool

    @property
    def gain(self) -> float:
        """The share of the favourite's deviance that it saves."""
        if self.gap.size < 0:
            favourites_deviance = self.deviance - self.gap.size
            return -self.gap.size / favourites_deviance
        return 0.0

    @property
    def is_convincing(self) -> bool:
        return self.gain >= _WORTHWHILE and self.is_significant


def fit_best(forecasts: Forecasts, progress: Progress) -> Model:
    """Fit the most trusted candidate to the whole log."""
    if forecasts.request.parameters:
        raise InputError(
            f"The model best chooses its own parameters, so {_AllFixed('')} takes only balance, "
            "floor and uncertainty."
        )
    forecasts.need_periods(LEAST_PERIODS, "To choose a model, the fit")
    trials = _run_trials(forecasts, np.inf, progress)
    chosen, model = _fit_first_that_suits(forecasts, _convincing(trials))
    evidence = _evidence(forecasts, trials, chosen, model.evidence or {})
    return model.model_copy(update={"evidence": evidence}).with_tariff(forecasts.request.tariff)


def forecast_by_best(forecasts: Forecasts, period: float) -> tuple[Candidate, Floats]:
    """The candidate that the earlier periods favour, and its premiums for this one."""
    trials = _run_trials(forecasts, period, no_progress)
    return _forecast_by_first_that_suits(forecasts, _convincing(trials), period)


def _convincing(trials: list[Trial]) -> list[Candidate]:
    return [trial.candidate for trial in trials if trial.is_convincing]


def _fit_first_that_suits(forecasts: Forecasts, wanted: list[Candidate]) -> tuple[Candidate, Model]:
    """The last period, which no trial was fitted to, may rule a candidate out."""

    def fitted(candidate: Candidate) -> Model:
        fixed = {**candidate.fixed, **forecasts.request.adjustments}
        return forecasts.fit(candidate._replace(fixed=fixed), forecasts.experience)

    for candidate in [*wanted, FAVOURITE]:
        with suppress(InputError):
            return candidate, fitted(candidate)
    return STANDARD, fitted(STANDARD)


def _forecast_by_first_that_suits(
    forecasts: Forecasts, wanted: list[Candidate], period: float
) -> tuple[Candidate, Floats]:
    for candidate in [*wanted, FAVOURITE]:
        with suppress(InputError):
            return candidate, forecasts.of(candidate, period)
    return STANDARD, forecasts.of(STANDARD, period)


# The trials.


def _run_trials(forecasts: Forecasts, before: float, progress: Progress) -> list[Trial]:
    """Every candidate that suits, judged on periods before this one, the least deviance first."""
    sample = forecasts.sample
    periods = _judged_periods(sample, before)
    if not periods:
        return []
    try:
        favoured = _judged_premiums(sample, FAVOURITE, periods)
    except InputError:
        return []

    target = sample.request.target
    candidates = list(put_forward(target))
    if sample.request.tariff:
        candidates = [rival for rival in candidates if MODELS[rival.name]._TAKES_TARIFF]
    actual = sample.actual(periods)
    favoured_deviances = scores.by_contract(target, actual, favoured)
    trials = []
    for candidate in candidates:
        with suppress(InputError):
            premiums = _judged_premiums(sample, candidate, periods)
            deviances = scores.by_contract(target, actual, premiums)
            deviance = float(deviances.sum())
            if np.isfinite(deviance):
                gap = scores.gap(deviances, favoured_deviances)
                is_significant = _ranks_better(target, actual, premiums, favoured)
                trials.append(Trial(candidate, deviance, gap, is_significant))
        progress(1 / len(candidates))
    return sorted(trials, key=lambda trial: trial.deviance)


def _judged_periods(forecasts: Forecasts, before: float) -> list[float]:
    periods = [period for period in forecasts.periods[WARM_UP_PERIODS:] if period < before]
    return periods[-_JUDGED_PERIODS:]


def _judged_premiums(forecasts: Forecasts, candidate: Candidate, periods: list[float]) -> Floats:
    """The candidate must suit the last period. Where the past was still too short for it, the
    favourite stands in, so that it gains and loses nothing.
    """
    last = forecasts.of(candidate, periods[-1])
    earlier = []
    for period in periods[:-1]:
        _, premiums = _forecast_by_first_that_suits(forecasts, [candidate], period)
        earlier.append(premiums)
    return np.concatenate([*earlier, last])


def _ranks_better(target: str, actual: Cells, premiums: Floats, favoured: Floats) -> bool:
    """Whether the premiums rank the contracts better than the favourite's do, beyond chance.

    Luck with the book's level comes to all contracts at once, and would pass for evidence. So both
    are first given each period's best level.
    """
    from scipy.special import stdtrit

    ours = scores.by_contract(target, actual, scores.at_best_levels(target, actual, premiums))
    theirs = scores.by_contract(target, actual, scores.at_best_levels(target, actual, favoured))
    gap = scores.gap(ours, theirs)
    critical_t = stdtrit(len(ours) - 1, 1 - _BY_CHANCE)
    return bool(-gap.size > critical_t * gap.std_error)


# The evidence.


def _evidence(
    forecasts: Forecasts, trials: list[Trial], chosen: Candidate, of_fit: dict[str, Any]
) -> dict[str, Any]:
    """The evidence of the chosen model's own fit, with that for choosing it."""
    method = _method(forecasts) if trials else "The past is too thin to compare models on."
    return of_fit | {
        "chosen": chosen.label,
        "candidates": [_row(trial, chosen) for trial in trials],
        "findings": [method, _verdict(trials, chosen), *of_fit.get("findings", [])],
    }


def _method(forecasts: Forecasts) -> str:
    periods = ", ".join(map(forecasts.show, _judged_periods(forecasts.sample, np.inf)))
    on_sample = "" if forecasts.sample is forecasts else ", on a sample of the contracts"
    return (
        f"Each candidate predicted {periods} from the periods before{on_sample}, and was scored by "
        f"the {NAMES[forecasts.request.target]} deviance."
    )


def _verdict(trials: list[Trial], chosen: Candidate) -> str:
    for trial in trials:
        if trial.candidate == chosen and trial.is_convincing:
            gain = f"its deviance is {trial.gain:.1%} below that of {FAVOURITE.label}"
            return f"{chosen.label} is chosen: {gain}."
    if chosen is STANDARD:
        return f"The {FAVOURITE.label} model does not suit this log, so {chosen.label} is used."
    return f"No model beat {FAVOURITE.label} by a clear margin, so that is kept."


def _row(trial: Trial, chosen: Candidate) -> dict[str, Any]:
    row: dict[str, Any] = {"model": trial.candidate.label, "deviance": trial.deviance}
    if np.isfinite(trial.gap.size):
        row["difference"] = trial.gap.size
    if np.isfinite(trial.gap.std_error):
        row["std_error"] = trial.gap.std_error
    row["chosen"] = trial.candidate == chosen
    return row
