"""A GLM on class sums: its likelihood, and the coefficients that maximise it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from stream_cred.errors import InputError
from stream_cred.jit.compile import Array, Floats
from stream_cred.rate_card.card import RateCard
from stream_cred.tariff import unifed
from stream_cred.tariff.glm.families import LINKS, Family, Unifed

_MOST_STEPS = 200  # of Fisher scoring, which takes few unless a coefficient is running to infinity
_MOST_HALVINGS = 40  # of a step that does not lower the cost
_CONVERGED = 1e-15  # a step that promises less than this share of the cost is lost in rounding
_STILL_MOVING = 1e-3  # of the predictor's size; a term that would still move it more is unbounded
_COLLINEAR = 1e-8  # a column is determined by earlier ones if they leave less of it unexplained
_INVOLVED = 1e-6  # an earlier column with a smaller part in that is not named in the message
_TERMS_IN_MESSAGE = 10


class _Trial(NamedTuple):
    """Some coefficients, with the cost to be minimised there, and its gradient."""

    coefficients: Floats
    cost: float
    gradient: Floats


class Optimum(NamedTuple):
    """The coefficients that maximise a likelihood, and how sharply they do so."""

    coefficients: Floats
    root: Floats  # upper triangular; root.T @ root is the information
    unbounded: Array  # true for a term whose best value is infinite

    def spread(self) -> Floats:
        """The matrix that gives independent standard normals the estimate's covariance."""
        return linalg.solve_triangular(self.root, np.eye(len(self.root)))


@dataclass(frozen=True)
class Glm:
    """A GLM on classes. Each has a row of the `design`, a mean response `y` and a `weight`."""

    card: RateCard
    family: Family
    design: Floats
    y: Floats
    weight: Floats

    def means(self, coefficients: Floats) -> Floats:
        """Each class's mean, for one set of coefficients or, in a row each, for several."""
        return self.card.mean(coefficients @ self.design.T)

    def flat_means(self) -> Floats:
        """The overall mean, for each class."""
        return np.full(len(self.y), np.average(self.y, weights=self.weight))

    def deviance(self, mean: Floats) -> float:
        return float(self.weight @ self.family.deviance(self.y, mean))

    def misfit(self, predictor: Floats) -> tuple[float, Floats]:
        """Half the deviance, up to a constant, and its derivative in each class's predictor."""
        family = self.family
        mean = self.card.mean(predictor)
        if not family.allows_mean(mean):
            return np.inf, np.zeros_like(mean)
        slope = self.weight * (mean - self.y)
        if not isinstance(family, Unifed):
            slope *= LINKS[self.card.link].slope(mean) / family.variance(mean)
            return self.deviance(mean) / 2, slope
        # The unifed's deviance finds θ from the mean, which is slow. So work in θ itself.
        if self.card.link == "canonical":
            theta = predictor
        else:
            theta = unifed.theta_of(mean)
            slope *= LINKS[self.card.link].slope(mean) / unifed.variance(theta)
        return float(self.weight @ (unifed.cumulant(theta) - self.y * theta)), slope

    def check_rank(self) -> None:
        """Refuse a term that is always zero, or that the terms before it determine."""
        names = [term.name for term in self.card.terms]
        sizes = np.linalg.norm(self.design, axis=0)
        empty = np.flatnonzero(sizes == 0)
        if len(empty):
            raise InputError(
                f"The term {names[empty[0]]} is zero in every class, so the data say nothing of "
                "it. Merge levels, or drop the term or its interaction."
            )

        # The diagonal of R says how much of each column the earlier ones do not explain. It has
        # no more entries than there are classes, and any further column is explained in full.
        scaled = self.design / sizes
        unexplained = np.zeros(len(names))
        unexplained[: len(scaled)] = np.abs(np.diag(np.linalg.qr(scaled, mode="r")))
        determined = np.flatnonzero(unexplained < _COLLINEAR)
        if len(determined):
            place = determined[0]
            shares = _least_squares(scaled[:, :place], scaled[:, place])
            involved = np.flatnonzero(np.abs(shares) > _INVOLVED)
            others = ", ".join(names[other] for other in involved[:_TERMS_IN_MESSAGE])
            raise InputError(
                f"The formula has collinear columns: {names[place]} is determined by {others}. "
                "Drop one of these factors, or merge levels."
            )

    def flat_start(self) -> Floats:
        """The coefficients that come nearest to giving every class the overall mean."""
        overall = self.flat_means()
        sizes = np.linalg.norm(self.design, axis=0)
        with np.errstate(all="ignore"):
            predictor = LINKS[self.card.link].predictor(overall)
        if not np.isfinite(predictor).all():
            raise InputError(
                f"The mean response of all classes is {overall[0]:g}, which the {self.card.link} "
                "link cannot give. Check the target and its columns."
            )
        return _least_squares(self.design / sizes, predictor) / sizes

    @np.errstate(all="ignore")
    def maximise(
        self, start: Floats, centre: Floats | float = 0.0, precision: Floats | float = 0.0
    ) -> Optimum:
        """Fisher scoring at φ = 1. A normal prior's `centre` and `precision` give the mode."""

        def evaluate(coefficients: Floats) -> _Trial:
            misfit, slope = self.misfit(self.design @ coefficients)
            offset = coefficients - centre
            pull = precision * offset
            cost = misfit + float(pull @ offset) / 2
            return _Trial(coefficients, cost, gradient=slope @ self.design + pull)

        best = evaluate(start)
        if not np.isfinite(best.cost):
            raise InputError(
                f"The {self.card.link} link gives means that the {self.family.name} family cannot "
                "have. Keep the intercept, or use another link."
            )
        for _ in range(_MOST_STEPS):
            root = self._information_root(best.coefficients, precision)
            step = -linalg.cho_solve((root, False), best.gradient, check_finite=False)
            promised_fall = -best.gradient @ step
            if not promised_fall > _CONVERGED * abs(best.cost):  # true of NaN too
                break
            better = _search_line(evaluate, best, step)
            if better is None:
                break
            best = better
        return Optimum(best.coefficients, root, self._unbounded(start, step))

    def _unbounded(self, start: Floats, last_step: Floats) -> Array:
        """Which terms were still on their way to infinity when the cost stopped falling."""
        movement = np.abs(last_step) * np.abs(self.design).max(axis=0)
        predictor_size = max(np.abs(self.design @ start).max(), 1)
        is_settled = movement < _STILL_MOVING * predictor_size
        return ~is_settled

    def _information_root(self, coefficients: Floats, precision: Floats | float) -> Floats:
        """The triangular square root of the information at these coefficients."""
        mean = self.means(coefficients)
        slope = LINKS[self.card.link].slope(mean)
        root_weight = slope * np.sqrt(self.weight / self.family.variance(mean))
        of_classes = root_weight[:, None] * self.design
        of_prior = np.diag(np.sqrt(precision * np.ones(len(coefficients))))
        return np.asarray(np.linalg.qr(np.vstack([of_classes, of_prior]), "r"))


def _search_line(
    evaluate: Callable[[Floats], _Trial], start: _Trial, step: Floats
) -> _Trial | None:
    """Halve the step until it lowers the cost. None if it never does."""
    for length in 0.5 ** np.arange(_MOST_HALVINGS):
        trial = evaluate(start.coefficients + length * step)
        if trial.cost < start.cost:
            return trial
    return None


def _least_squares(matrix: Floats, values: Floats) -> Floats:
    solution, *_ = np.linalg.lstsq(matrix, values)
    return np.asarray(solution, np.float64)
