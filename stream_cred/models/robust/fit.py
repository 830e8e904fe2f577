"""Fit robust credibility to a book (Künsch, 1992), whatever the contracts' weights."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from stream_cred.errors import InputError, counted
from stream_cred.events.record import TARGETS
from stream_cred.hints import VALUE, Hint, Parameter
from stream_cred.jit.compile import Array, Floats
from stream_cred.models.estimation.balance import RATIO, Totals
from stream_cred.models.estimation.experience import Cells, Experience
from stream_cred.models.estimation.findings import Evidence, figure
from stream_cred.models.estimation.observations import Panel, check_keys
from stream_cred.models.robust.kernels import m_estimates
from stream_cred.models.robust.model import Robust, limits_of
from stream_cred.models.shared.single_claims import CLAIM, kinds_of

_EDGE = 1e-9  # an observation this near a truncation point is on it, and so inside
_ROUNDING = 1e-9  # a spread or a saving of less than this share is none

# A cap, or a weight for the prior, is sought on a grid that is then refined about its best point.
_CAP_POINTS = 40
_LOWEST_CAP = 0.1  # the quantile of the observations at which the grid of caps ends
_PRIOR_WEIGHTS = np.geomspace(1e4, 1e-3, 22)  # as multiples of the median contract's weight
_REFINEMENTS = 3
_REFINED_POINTS = 9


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

    @classmethod
    def zero(cls, fault: str) -> "Factor":
        return cls(ceiling=0.0, k=0.0, gain=0.0, fault=fault)


class Estimate(NamedTuple):
    """What an estimator finds."""

    statistic: Statistic
    factors: Floats  # of each contract
    parameters: dict[str, Any]


class Observations:
    """The observations of positive weight, and the contracts that have any."""

    def __init__(self, cells: Cells) -> None:
        # For each observation:
        _, self.row = np.unique(cells.contract, return_inverse=True)
        self.value = cells.total / cells.weight
        self.weight = cells.weight
        # For each contract:
        self.number = np.bincount(self.row)
        self.volume = self.sums(1.0)
        self.mean = self.sums(self.value) / self.volume

        self.residual = self.value - self.mean[self.row]

    def average(self, values: Floats) -> float:
        """The mean of a figure of the contracts, weighted by their volumes."""
        return float(np.average(values, weights=self.volume))

    def sums(self, values: Floats | float) -> Floats:
        """Each contract's weighted sum of a figure of its observations."""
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
        its_t = t[self.row]  # of each observation's contract
        kept = np.clip(self.value, (1 - c1) * its_t, (1 + c2) * its_t)
        is_inside = abs(kept - self.value) <= _EDGE * its_t
        inside = self.sums(np.where(is_inside, kept, 0)) + gamma * tau
        # Where all is truncated the paper divides by zero. Take the slope of a plain mean there.
        slope = np.divide(t * self.volume, inside, out=np.ones_like(t), where=inside > 0)
        return Statistic(t, (kept - its_t) * slope[self.row])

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
    draft = Robust._screening(fixed)
    evidence = Evidence()
    if draft.estimator != "truncation":
        fixed["c1"], fixed["c2"] = limits_of(draft)
    book = Observations(_observe(experience, draft, evidence))
    evidence.figures.update(contracts=len(book.volume), observations=len(book.value))
    fit = _fit_prior if draft.estimator == "prior" else _fit_factor
    statistic, factors, parameters = fit(book, draft, fixed, evidence)

    weights = factors if factors.any() else book.volume
    centre = draft.centre if "centre" in fixed else np.average(statistic.value, weights=weights)
    moves = factors * (statistic.value - centre)
    # The premiums must pay for all the losses, the truncated parts included.
    collective = book.average(book.mean - moves)
    _report(book, statistic, evidence)

    premiums = fixed.get("collective", collective) + moves
    if book.value.min() >= 0:  # the model will then get a floor
        premiums = np.maximum(premiums, 0)
    all_premiums, all_losses = np.array([premiums, book.mean]) @ book.volume
    evidence.figures[RATIO] = Totals(all_premiums, all_losses).ratio()
    parameters |= {"collective": collective, "centre": float(centre)}
    return Robust(**parameters | fixed, evidence=evidence.as_json())


def _observe(experience: Experience, draft: Robust, evidence: Evidence) -> Cells:
    """The observations of positive weight: single claims, or else periods."""
    total, weight = TARGETS[draft.target]
    if draft.target == "severity":
        cells = experience.observations(draft.target, draft._periods)
        cells = cells._replace(weight=np.ones(len(cells.total)))
        cells = cells.where(kinds_of(experience.events) == CLAIM)
    else:
        cells = experience.cells(draft.target, draft._periods)
    panel = Panel(experience, draft.target, draft._periods, "period")

    def warn_of(odd: Array, action: str, reason: str) -> None:
        if odd.any():
            largest = int(np.argmax(np.where(odd, abs(cells.total), 0)))
            evidence.caution(
                f"The fit and the premiums {action} {counted(int(odd.sum()), 'observation')} "
                f"{reason} (the largest: {figure(cells.total[largest])} on "
                f"{panel.name(cells, largest)})."
            )

    has_weight = cells.weight > 0
    warn_of(~has_weight & (cells.total != 0), "leave out", f"with no {weight} above zero")
    warn_of(has_weight & (cells.total < 0), "take as zero, in T,", f"whose {total} is negative")
    if not has_weight.any():
        raise InputError(f"The fit needs an observation with {weight} above zero, and has none.")
    return cells.where(has_weight)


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
) -> Estimate:
    """Fit the estimator "m" or "truncation", whose T is from the contract's experience alone."""
    parameters: dict[str, Any] = {}
    if draft.estimator == "truncation":
        parameters["cap"] = draft.cap if "cap" in fixed else _choose_cap(book, draft.k)
        statistic = book.truncated(parameters["cap"])
    else:
        statistic = book.solved(*limits_of(draft))

    reference = float(fixed.get("reference", np.median(book.volume)))
    if "factor" in fixed:
        k = draft.k or 0.0
        ceiling = (draft.factor or 0.0) * (1 + k / reference)
    else:
        ceiling, k = _ceiling_and_k(book, statistic, draft.k, evidence)
        largest = book.volume.max()
        if ceiling * largest > largest + k:  # so some factor is above 1, which no credibility is
            parameters["scale"] = ceiling
    parameters["factor"] = ceiling * reference / (reference + k)
    if k or "k" in fixed:
        parameters |= {"k": k, "reference": reference}

    factors = ceiling * book.volume / (book.volume + k)
    if ceiling:
        finding = f"In this book the factor runs from {factors.min():.3f} to {factors.max():.3f}."
        if factors.max() > 1:
            finding += " Above 1, it makes up for what truncation cuts off."
        evidence.note(finding)
    return Estimate(statistic, factors, parameters)


def _ceiling_and_k(
    book: Observations, statistic: Statistic, k: float | None, evidence: Evidence
) -> tuple[float, float]:
    """Estimate the factor, and keep it from making a premium negative."""
    _need_repeats(book, "factor", 1)
    factor = _factor(book, statistic, k)
    if factor.fault:
        _no_credibility(factor.fault, evidence)
        return 0.0, 0.0
    held = _held_down(book, statistic.value, factor.ceiling, factor.k)
    if held < factor.ceiling:
        evidence.note("The factor is held down, because some premiums would otherwise be negative.")
        return held, factor.k
    return factor.ceiling, factor.k


def _held_down(book: Observations, t: Floats, ceiling: float, k: float) -> float:
    """The ceiling, unless it makes a balanced premium negative. Then it is the greatest that makes
    none so, even for a large contract whose T is zero.
    """
    z = book.volume / (book.volume + k)
    centre = np.average(t, weights=z)
    moves = z * (t - centre)
    mean = book.average(book.mean)
    mean_move = book.average(moves)
    lowest_premium = mean + ceiling * (moves.min() - mean_move)
    if mean <= 0 or lowest_premium >= 0:
        return ceiling
    return float(mean / (centre + mean_move))


def _products(first: Floats, second: Floats, weights: Floats) -> float:
    """The weighted sum of the products of two figures, each taken about its mean."""
    first = first - np.average(first, weights=weights)
    second = second - np.average(second, weights=weights)
    return float(np.sum(weights * first * second))


def _factor(book: Observations, statistic: Statistic, k: float | None) -> Factor:
    """Equation 4.6, with each contract weighted by the credibility of its T."""
    t, influence = statistic
    if np.ptp(t) <= _ROUNDING * t.max():
        return Factor.zero("The variance of T between contracts is estimated at 0")
    if k is None:
        variance = book.between(t, t, influence**2, book.volume)
        if variance <= 0:
            fault = f"The variance of T between contracts is estimated at {figure(variance)}"
            return Factor.zero(fault)
        k = float(book.sums(influence**2).sum() / np.sum(book.number - 1) / variance)
    z = book.volume / (book.volume + k)
    covariance = book.between(t, book.mean, influence * book.residual, z)
    if covariance <= 0:
        fault = f"The covariance of T with the true means is estimated at {figure(covariance)}"
        return Factor.zero(fault)
    ceiling = covariance * (len(t) - 1) / _products(t, t, z)
    return Factor(ceiling, k, ceiling * covariance * float(z.mean()))


def _choose_cap(book: Observations, k: float | None) -> float:
    """Gisler's point: the one with the least estimated mean squared error."""
    _need_repeats(book, "cap", 1)
    positive = book.value[book.value > 0]
    if not len(positive):
        return 1.0
    # From the top down, so that a tie goes to the point that cuts least.
    grid = np.geomspace(positive.max(), np.quantile(positive, _LOWEST_CAP), _CAP_POINTS)
    return _least(lambda cap: -_factor(book, book.truncated(cap), k).gain, grid)


def _fit_prior(
    book: Observations, draft: Robust, fixed: dict[str, Any], evidence: Evidence
) -> Estimate:
    """Fit the estimator of section 6, which adds the prior value τ with the weight γ."""
    c1, c2 = limits_of(draft)
    contracts = len(book.volume)
    # Equation 6.6: the robust mean of the contracts' T, as if they were one contract's claims.
    t = book.solved(c1, c2).value
    (robust_mean,) = m_estimates(np.zeros(contracts, int), t, np.ones(contracts), c1, c2, 0.0, 0.0)
    tau = float(fixed.get("prior", robust_mean))

    def error_with(gamma: float) -> float:
        return _error(book, book.solved(c1, c2, gamma, tau))

    gamma = draft.prior_weight or 0.0
    factor = float(fixed.get("factor", 1.0))
    parameters = {"prior": tau}
    if "prior_weight" not in fixed:
        _need_repeats(book, "prior_weight", 2)
        gamma = _least(error_with, np.median(book.volume) * _PRIOR_WEIGHTS)
        is_no_better = error_with(gamma) >= -_ROUNDING * np.mean(book.mean) ** 2
        if is_no_better and "factor" not in fixed:
            parameters["factor"] = factor = 0.0
            _no_credibility("No weight for the prior does better than the collective", evidence)
    parameters["prior_weight"] = gamma
    return Estimate(book.solved(c1, c2, gamma, tau), np.full(contracts, factor), parameters)


def _error(book: Observations, statistic: Statistic) -> float:
    """Equation 6.15, over the contracts with two observations: the mean squared error less the
    collective's.
    """
    used = book.number > 1
    t = statistic.value[used]
    mean = book.mean[used]
    products = book.sums(statistic.influence * book.residual)[used]
    chance = products / (book.number[used] - 1) / book.volume[used]
    return _products(t, t - 2 * mean, np.ones_like(t)) / (len(t) - 1) + 2 * float(chance.mean())


def _least(loss: Callable[[float], float], grid: Floats) -> float:
    """The point of least loss, by grids alone, since the losses have kinks and several dips."""
    for _ in range(1 + _REFINEMENTS):
        best = int(np.argmin([loss(point) for point in grid]))
        choice = float(grid[best])
        before = grid[max(best - 1, 0)]
        after = grid[min(best + 1, len(grid) - 1)]
        grid = np.geomspace(before, after, _REFINED_POINTS)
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
    mean = book.average(book.mean)
    robust = book.average(statistic.value)
    evidence.figures.update(mean=mean, robust_mean=robust)
    evidence.note(
        f"The observations average {figure(mean)} and T averages {figure(robust)}. The premiums "
        "make up the difference, so that they add up to the book's total."
    )
    at_zero = int(np.count_nonzero((statistic.value == 0) & (book.mean > 0)))
    if at_zero:
        evidence.note(
            f"T is zero for {counted(at_zero, 'contract')} with losses, as too many observations "
            "are zero. A larger c2, a longer period or estimator=truncation would let those count."
        )
