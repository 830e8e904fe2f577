"""Choose a model by how it would have predicted the log's own past."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from stream_cred.errors import InputError
from stream_cred.fitting import scores
from stream_cred.fitting.forecasts import Candidate, Forecasts
from stream_cred.jit.compile import Floats
from stream_cred.models.base import Model
from stream_cred.models.estimation.deviance import NAMES, deviances
from stream_cred.models.registry import DEFAULT_MODEL, MODELS

STANDARD = Candidate.of(DEFAULT_MODEL)
Progress = Callable[[float], None]  # told of each further share of the work that is done
_JUDGED = 4  # the candidates are judged on this many of the latest periods
# Gains over the standard model, in standard errors.
_SURE = 2.5  # a one-sided test at 5%, shared among about eight candidates
_LIKELY = 1.0
_WORTHWHILE, _LARGE = 0.01, 0.2  # gains as shares of the standard model's deviance


class Trial(NamedTuple):
    candidate: Candidate
    deviance: float
    gap: scores.Gap  # to the standard model
    gains: Floats  # over the standard model, period by period

    @property
    def is_convincing(self) -> bool:
        """A few large contracts can make most of a real gain, and so leave its error wide. It is
        then enough that the gain is likely, if it is large and came in every period.
        """
        gain, error = -self.gap.size, self.gap.std_error
        share = gain / (self.deviance + gain) if gain > 0 else 0.0
        steady = (self.gains > 0).all() and share > _LARGE
        return share > _WORTHWHILE and gain > (_LIKELY if steady else _SURE) * error


def candidates(target: str) -> Iterator[Candidate]:
    """What the models put forward for this target. Those that do not suit a log drop out when
    fitted. Models for every target come before specialists, so the standard model is the first.
    """
    for name, kind in sorted(MODELS.items(), key=lambda item: -len(item[1]._CANDIDATES)):
        for fixed in kind._CANDIDATES.get(target, ()):
            yield Candidate.of(name, fixed)


def never_chosen() -> list[Candidate]:
    """The models that put no candidate forward. A backtest scores them all the same."""
    return [Candidate.of(name) for name, kind in MODELS.items() if not kind._CANDIDATES]


def trials(forecasts: Forecasts, before: float, progress: Progress) -> list[Trial]:
    """Every candidate that suits, judged on periods before this one, the most trusted first."""
    periods = [period for period in forecasts.periods[2:] if period < before][-_JUDGED:]
    if not periods:
        return []
    target, actual, found = forecasts.plan.target, forecasts.actual(periods), []
    everyone = [
        c for c in candidates(target) if MODELS[c.name]._TAKES_TARIFF or not forecasts.plan.tariff
    ]
    standard: Floats | None = None
    place = np.searchsorted(periods, actual.period)
    for candidate in everyone:
        try:
            premiums = _judged_premiums(forecasts, candidate, periods)
        except InputError:
            if standard is None:
                return []
            continue
        finally:
            progress(1 / len(everyone))
        standard = premiums if standard is None else standard
        ours, theirs = (scores.by_contract(target, actual, p) for p in (premiums, standard))
        if np.isfinite(ours.sum()):
            old, new = (
                deviances(target, actual.total, actual.weight, p) for p in (standard, premiums)
            )
            gains = np.bincount(place, old - new).astype(float)
            found.append(Trial(candidate, float(ours.sum()), scores.gap(ours, theirs), gains))
    # Each further choice that a candidate makes for itself must pay for its place.
    return sorted(found, key=lambda t: t.deviance * (1 + _WORTHWHILE * len(t.candidate.fixed)))


def _judged_premiums(forecasts: Forecasts, candidate: Candidate, periods: list[float]) -> Floats:
    """Where the past was still too short for the candidate, it gains and loses nothing."""
    premiums = [forecasts.of(candidate, periods[-1])]
    for period in reversed(periods[:-1]):
        try:
            premiums.insert(0, forecasts.of(candidate, period))
        except InputError:
            premiums.insert(0, forecasts.of(STANDARD, period))
    return np.concatenate(premiums)


def in_order_of_trust(found: list[Trial]) -> list[Candidate]:
    """The candidates that beat the standard model convincingly, and then that model."""
    return [*(trial.candidate for trial in found if trial.is_convincing), STANDARD]


def forecast_by_best(forecasts: Forecasts, period: float) -> tuple[Candidate, Floats]:
    """The candidate that the earlier periods favour, and its premiums for this one."""
    for candidate in in_order_of_trust(trials(forecasts, period, lambda _: None))[:-1]:
        with suppress(InputError):
            return candidate, forecasts.of(candidate, period)
    return STANDARD, forecasts.of(STANDARD, period)


def fit_best(forecasts: Forecasts, progress: Progress) -> Model:
    """Fit the most trusted candidate to the whole log."""
    if forecasts.plan.fixed:
        raise InputError("The model best chooses its own parameters, so leave --set out.")
    forecasts.need_periods(3, "To choose a model, the fit")
    found = trials(forecasts, np.inf, progress)
    for candidate in in_order_of_trust(found):
        try:
            model = forecasts.fit(candidate, forecasts.experience)
            break
        except InputError:  # the last period, which no trial was fitted to, may rule it out
            if candidate == STANDARD:
                raise
    evidence = _evidence(forecasts, found, candidate, model.evidence or {})
    return model.model_copy(update={"evidence": evidence}).with_tariff(forecasts.plan.tariff)


def _evidence(
    forecasts: Forecasts, found: list[Trial], chosen: Candidate, own: dict[str, Any]
) -> dict[str, Any]:
    periods = ", ".join(map(forecasts.show, forecasts.periods[2:][-_JUDGED:]))
    how = (
        f"Each candidate predicted {periods} from the periods before, and was scored by the "
        f"{NAMES[forecasts.plan.target]} deviance."
    )
    verdict = f"None beat {STANDARD.label} by more than chance explains, so that is kept."
    rows = []
    for trial in sorted(found, key=lambda trial: trial.deviance):
        figures = {"difference": trial.gap.size, "std_error": trial.gap.std_error}
        row = {"model": trial.candidate.label, "deviance": trial.deviance}
        figures = {name: value for name, value in figures.items() if np.isfinite(value)}
        rows.append(row | figures | {"chosen": trial.candidate == chosen})
        if trial.candidate == chosen != STANDARD:
            gain = -trial.gap.size / (trial.deviance - trial.gap.size)
            verdict = (
                f"{chosen.label} is chosen: its deviance is {gain:.1%} below {STANDARD.label}'s."
            )
    findings = [how, verdict] if found else ["The past is too thin to judge any other model by."]
    return own | {
        "chosen": chosen.label,
        "candidates": rows,
        "findings": findings + own.get("findings", []),
    }
