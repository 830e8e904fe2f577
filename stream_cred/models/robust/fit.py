"""Fit robust credibility to a book (Künsch, 1992), whatever the contracts' weights."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from stream_cred.errors import InputError, counted
from stream_cred.events.record import TARGETS
from stream_cred.hints import VALUE, Hint, Parameter
from stream_cred.jit.compile import Floats
from stream_cred.models.estimation.balance import RATIO, Totals
from stream_cred.models.estimation.experience import Cells, Experience
from stream_cred.models.estimation.findings import Evidence, figure
from stream_cred.models.estimation.observations import Panel, check_keys
from stream_cred.models.robust.kernels import m_estimates
from stream_cred.models.robust.model import Robust, limits_of
from stream_cred.models.shared.single_claims import CLAIM, kinds_of

_EDGE = 1e-9  # an observation this near a truncation point is on it, and so inside


class Statistic(NamedTuple):
    """T for each contract, and the influence of each observation on its contract's T."""

    value: Floats
    influence: Floats


class Factor(NamedTuple):
    """A contract's factor is ceiling · weight / (weight + k)."""

    ceiling: float
    k: float
    gain: float  # the mean squared error that it saves against the collective
    fault: str = ""  # why it is zero


class Observations:
    """The observations of positive weight, and the contracts that have any."""

    def __init__(self, cells: Cells) -> None:
        self.row = np.unique(cells.contract, return_inverse=True)[1]
        self.value, self.weight = cells.total / cells.weight, cells.weight
        self.number, self.volume = np.bincount(self.row), self.sums(1.0)
        self.mean = self.sums(self.value) / self.volume
        self.residual = self.value - self.mean[self.row]

    def sums(self, values: Floats | float) -> Floats:
        return np.bincount(self.row, self.weight * values).astype(float)

    def truncated(self, cap: float) -> Statistic:
        kept = np.clip(self.value, 0, cap)
        mean = self.sums(kept) / self.volume
        return Statistic(mean, kept - mean[self.row])

    def solved(self, c1: float, c2: float, gamma: float = 0.0, tau: float = 0.0) -> Statistic:
        """Equations 6.5 and 6.13, which without a prior are 2.7 and 4.5. The influence lacks the
        constant of 6.13, which no covariance sees.
        """
        t = m_estimates(self.row, self.value, self.weight, c1, c2, gamma, tau)
        own = t[self.row]
        kept = np.clip(self.value, (1 - c1) * own, (1 + c2) * own)
        inside = self.sums(np.where(abs(kept - self.value) <= _EDGE * own, kept, 0)) + gamma * tau
        # Where all is truncated the paper divides by zero. Take the slope of a plain mean there.
        slope = np.divide(t * self.volume, inside, out=np.ones_like(t), where=inside > 0)
        return Statistic(t, (kept - own) * slope[self.row])

    def between(self, t: Floats, other: Floats, products: Floats, weights: Floats) -> float:
        """The covariance between contracts of two statistics, less the part due to chance.
        `products` multiplies their influences. With equal weights it is the numerator of 4.6.
        """
        within = self.sums(products).sum() / np.sum(self.number - 1)
        shares = weights * (1 - weights / weights.sum())
        chance = within * np.sum(shares / self.volume)
        return float((_products(t, other, weights) - chance) / shares.sum())


def fit_robust(experience: Experience, fixed: dict[str, Any]) -> Robust:
    """Estimate whatever `fixed` leaves open."""
    fixed = check_keys(fixed, Robust)
    draft, evidence = Robust._screening(fixed), Evidence()
    if draft.estimator != "truncation":
        fixed["c1"], fixed["c2"] = limits_of(draft)
    book = Observations(_observe(experience, draft, evidence))
    evidence.figures.update(contracts=len(book.volume), observations=len(book.value))
    fit = _fit_prior if draft.estimator == "prior" else _fit_factor
    statistic, factors, found = fit(book, draft, fixed, evidence)

    weights = factors if factors.any() else book.volume
    centre = draft.centre if "centre" in fixed else np.average(statistic.value, weights=weights)
    # The premiums must pay for all the losses, the truncated parts included.
    collective = np.average(book.mean - factors * (statistic.value - centre), weights=book.volume)
    _report(book, statistic, evidence)
    premiums = fixed.get("collective", collective) + factors * (statistic.value - centre)
    premiums = np.maximum(premiums, 0) if book.value.min() >= 0 else premiums  # as a floor will
    evidence.figures[RATIO] = Totals(*np.array([premiums, book.mean]) @ book.volume).ratio()
    found |= {"collective": float(collective), "centre": float(centre)}
    return Robust(**found | fixed, evidence=evidence.as_json())


def _observe(experience: Experience, draft: Robust, evidence: Evidence) -> Cells:
    total, weight = TARGETS[draft.target]
    if draft.target == "severity":
        cells = experience.observations(draft.target, draft._periods)
        cells = cells._replace(weight=np.ones(len(cells.total)))
        cells = cells.where(kinds_of(experience.events) == CLAIM)
    else:
        cells = experience.cells(draft.target, draft._periods)
    panel, seen = Panel(experience, draft.target, draft._periods, "period"), cells.weight > 0
    for odd, words in (
        (~seen & (cells.total != 0), f"leave out {{}} with no {weight} above zero"),
        (seen & (cells.total < 0), f"take as zero, in T, {{}} whose {total} is negative"),
    ):
        if odd.any():
            largest = int(np.argmax(abs(cells.total) * odd))
            evidence.caution(
                f"The fit and the premiums {words.format(counted(int(odd.sum()), 'observation'))} "
                f"(the largest: {figure(cells.total[largest])} on {panel.name(cells, largest)})."
            )
    if not seen.any():
        raise InputError(f"The fit needs an observation with {weight} above zero, and has none.")
    return cells.where(seen)


def _need_repeats(book: Observations, key: str, needed: int) -> None:
    """Refuse a book that lacks two contracts, or the `needed` number with two observations."""
    contracts = len(book.number)
    repeated = np.count_nonzero(book.number > 1)
    if contracts < 2 or repeated < needed:
        or_fix = Hint(", or use {}", Parameter(key, VALUE))
        raise InputError(
            f'To estimate "{key}" the fit needs 2 contracts, {needed} of them with two '
            f"observations (claims, or periods with weight). The book has {contracts} and "
            f"{repeated}. Add experience{or_fix}."
        )


def _fit_factor(
    book: Observations, draft: Robust, fixed: dict[str, Any], evidence: Evidence
) -> tuple[Statistic, Floats, dict[str, Any]]:
    """The estimators whose T is the contract's own: T, each contract's factor, the parameters."""
    found: dict[str, Any] = {}
    if draft.estimator == "truncation":
        found["cap"] = draft.cap if "cap" in fixed else _choose_cap(book, draft.k)
        statistic = book.truncated(found["cap"])
    else:
        statistic = book.solved(*limits_of(draft))
    reference = float(fixed.get("reference", np.median(book.volume)))
    if "factor" in fixed:
        k = draft.k or 0.0
        ceiling = (draft.factor or 0.0) * (1 + k / reference)
    else:
        _need_repeats(book, "factor", 1)
        ceiling, k, _, fault = _factor(book, statistic, draft.k)
        if fault:
            _no_credibility(fault, evidence)
        elif (held := _held_down(book, statistic.value, ceiling, k)) < ceiling:
            ceiling = held
            evidence.findings.append(
                "The factor is held down, because some premiums would otherwise be negative."
            )
        if ceiling * book.volume.max() > book.volume.max() + k:
            found["scale"] = ceiling
    found["factor"] = ceiling * reference / (reference + k)
    factors = ceiling * book.volume / (book.volume + k)
    if k or "k" in fixed:
        found |= {"k": k, "reference": reference}
    if ceiling:
        evidence.findings.append(
            f"In this book the factor runs from {factors.min():.3f} to {factors.max():.3f}."
            + (" Above 1, it makes up for what truncation cuts off." if factors.max() > 1 else "")
        )
    return statistic, factors, found


def _held_down(book: Observations, t: Floats, ceiling: float, k: float) -> float:
    """The ceiling, unless it makes a balanced premium negative. Then it is the greatest that makes
    none so, even for a large contract whose T is zero.
    """
    z = book.volume / (book.volume + k)
    centre = np.average(t, weights=z)
    moves = z * (t - centre)
    mean, level = (np.average(x, weights=book.volume) for x in (book.mean, moves))
    is_sound = mean <= 0 or mean + ceiling * (moves.min() - level) >= 0
    return ceiling if is_sound else float(mean / (centre + level))


def _products(first: Floats, second: Floats, weights: Floats) -> float:
    first, second = (x - np.average(x, weights=weights) for x in (first, second))
    return float(np.sum(weights * first * second))


def _factor(book: Observations, statistic: Statistic, k: float | None) -> Factor:
    """Equation 4.6, with each contract weighted by the credibility of its T."""
    t, influence = statistic
    if np.ptp(t) <= _EDGE * t.max():
        return Factor(0.0, 0.0, 0.0, "The variance of T between contracts is estimated at 0")
    if k is None:
        variance = book.between(t, t, influence**2, book.volume)
        if variance <= 0:
            fault = f"The variance of T between contracts is estimated at {figure(variance)}"
            return Factor(0.0, 0.0, 0.0, fault)
        k = float(book.sums(influence**2).sum() / np.sum(book.number - 1) / variance)
    z = book.volume / (book.volume + k)
    covariance = book.between(t, book.mean, influence * book.residual, z)
    if covariance <= 0:
        fault = f"The covariance of T with the true means is estimated at {figure(covariance)}"
        return Factor(0.0, 0.0, 0.0, fault)
    ceiling = covariance * (len(t) - 1) / _products(t, t, z)
    return Factor(ceiling, k, ceiling * covariance * float(z.mean()))


def _choose_cap(book: Observations, k: float | None) -> float:
    """Gisler's point: the one with the least estimated mean squared error."""
    _need_repeats(book, "cap", 1)
    positive = book.value[book.value > 0]
    if not len(positive):
        return 1.0
    # From the top down, so that a tie goes to the point that cuts least.
    grid = np.geomspace(positive.max(), np.quantile(positive, 0.1), 40)
    return _least(lambda cap: -_factor(book, book.truncated(cap), k).gain, grid)


def _fit_prior(
    book: Observations, draft: Robust, fixed: dict[str, Any], evidence: Evidence
) -> tuple[Statistic, Floats, dict[str, Any]]:
    """The estimator of section 6: T, each contract's factor, the parameters."""
    c1, c2 = limits_of(draft)
    own, ones = book.solved(c1, c2).value, np.ones(len(book.volume))
    (robust_mean,) = m_estimates(np.zeros(len(own), int), own, ones, c1, c2, 0.0, 0.0)  # 6.6
    tau, gamma = float(fixed.get("prior", robust_mean)), draft.prior_weight or 0.0
    found = {"prior": tau}
    if "prior_weight" not in fixed:
        _need_repeats(book, "prior_weight", 2)
        grid = np.median(book.volume) * np.geomspace(1e4, 1e-3, 22)
        gamma = _least(lambda trial: _error(book, book.solved(c1, c2, trial, tau)), grid)
        error = _error(book, book.solved(c1, c2, gamma, tau))
        if error >= -_EDGE * np.mean(book.mean) ** 2 and "factor" not in fixed:
            found["factor"] = 0.0
            _no_credibility("No weight for the prior does better than the collective", evidence)
    factors = ones * float(fixed.get("factor", found.get("factor", 1.0)))
    return book.solved(c1, c2, gamma, tau), factors, found | {"prior_weight": gamma}


def _error(book: Observations, statistic: Statistic) -> float:
    """Equation 6.15, over the contracts with two observations: the mean squared error less the
    collective's.
    """
    used = book.number > 1
    t, mean, volume = statistic.value[used], book.mean[used], book.volume[used]
    chance = book.sums(statistic.influence * book.residual)[used] / (book.number[used] - 1) / volume
    return _products(t, t - 2 * mean, np.ones_like(t)) / (len(t) - 1) + 2 * float(chance.mean())


def _least(loss: Callable[[float], float], grid: Floats) -> float:
    """The best point of a grid, refined three times. The losses have kinks and several dips."""
    for _ in range(4):
        best = int(np.argmin([loss(point) for point in grid]))
        choice = float(grid[best])
        grid = np.geomspace(grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)], 9)
    return choice


def _no_credibility(fault: str, evidence: Evidence) -> None:
    evidence.caution(
        f"{fault}, so the factor is set to zero: no contract earns credibility, and all get the "
        "collective premium.",
        Hint(
            " Add experience, try another estimator, or use {}.",
            Parameter("factor", VALUE),
            otherwise=" Add experience.",
        ),
    )


def _report(book: Observations, statistic: Statistic, evidence: Evidence) -> None:
    mean, robust = (float(np.average(x, weights=book.volume)) for x in (book.mean, statistic.value))
    evidence.figures.update(mean=mean, robust_mean=robust)
    evidence.findings.append(
        f"The observations average {figure(mean)} and T averages {figure(robust)}. The premiums "
        "make up the difference, so that they add up to the book's total."
    )
    if at_zero := int(np.count_nonzero((statistic.value == 0) & (book.mean > 0))):
        evidence.findings.append(
            f"T is zero for {counted(at_zero, 'contract')} with losses, as too many observations "
            "are zero. A larger c2, a longer period or estimator=truncation would let those count."
        )
