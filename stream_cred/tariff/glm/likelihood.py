"""A GLM on class sums: its likelihood, and the coefficients that maximise it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from stream_cred.errors import InputError
from stream_cred.jit.compile import Floats
from stream_cred.rate_card.card import RateCard
from stream_cred.tariff import unifed
from stream_cred.tariff.glm.families import LINKS, Family, Unifed

_STEPS, _HALVINGS = 200, 40


class Optimum(NamedTuple):
    coefficients: Floats
    root: Floats  # upper triangular; root.T @ root is the information
    unbounded: Floats  # true for a term whose best value is infinite

    def spread(self) -> Floats:
        """Turns independent standard normals into deviations with the estimate's covariance."""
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
        family, mean = self.family, self.card.mean(predictor)
        if not family.allows_mean(mean):
            return np.inf, np.zeros_like(mean)
        slope = self.weight * (mean - self.y)
        if not isinstance(family, Unifed):
            slope *= LINKS[self.card.link].slope(mean) / family.variance(mean)
            return self.deviance(mean) / 2, slope
        theta = predictor  # work in θ, since finding θ from the mean is slow
        if self.card.link != "canonical":
            theta = unifed.theta_of(mean)
            slope *= LINKS[self.card.link].slope(mean) / unifed.variance(theta)
        return float(self.weight @ (unifed.cumulant(theta) - self.y * theta)), slope

    def check_rank(self) -> None:
        """Refuse a term that the terms before it determine."""
        names = [term.name for term in self.card.terms]
        sizes = np.linalg.norm(self.design, axis=0)
        for place in np.flatnonzero(sizes == 0):
            raise InputError(
                f"The term {names[place]} is zero in every class, so the data say nothing of it. "
                "Merge levels, or drop the term or its interaction."
            )
        scaled = self.design / sizes
        left = np.zeros(len(names))  # how much of each column the earlier ones do not explain
        left[: len(scaled)] = np.abs(np.diag(np.linalg.qr(scaled, mode="r")))
        for place in np.flatnonzero(left < 1e-8):
            shares = np.linalg.lstsq(scaled[:, :place], scaled[:, place])[0]
            others = ", ".join(names[n] for n in np.flatnonzero(np.abs(shares) > 1e-6)[:10])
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
        return np.linalg.lstsq(self.design / sizes, predictor)[0] / sizes

    @np.errstate(all="ignore")
    def maximise(
        self, start: Floats, centre: Floats | float = 0.0, precision: Floats | float = 0.0
    ) -> Optimum:
        """Fisher scoring at φ = 1. A normal prior's `centre` and `precision` give the mode."""

        def cost(at: Floats) -> tuple[float, Floats]:
            misfit, slope = self.misfit(self.design @ at)
            pull = precision * (at - centre)
            return misfit + float(pull @ (at - centre)) / 2, slope @ self.design + pull

        at, (value, slope) = start, cost(start)
        if not np.isfinite(value):
            raise InputError(
                f"The {self.card.link} link gives means that the {self.family.name} family cannot "
                "have. Keep the intercept, or use another link."
            )
        for _ in range(_STEPS):
            root = self._root(at, precision)
            step = -linalg.cho_solve((root, False), slope, check_finite=False)
            if not -slope @ step > 1e-15 * abs(value):
                break
            for length in 0.5 ** np.arange(_HALVINGS):
                if (trial := cost(at + length * step))[0] < value:
                    at, (value, slope) = at + length * step, trial
                    break
            else:
                break
        reach = np.abs(step) * np.abs(self.design).max(axis=0)
        return Optimum(at, root, ~(reach < 1e-3 * max(np.abs(self.design @ start).max(), 1)))

    def _root(self, at: Floats, precision: Floats | float) -> Floats:
        """The triangular square root of the information at these coefficients."""
        mean = self.means(at)
        working = LINKS[self.card.link].slope(mean) * np.sqrt(
            self.weight / self.family.variance(mean)
        )
        penalty = np.diag(np.sqrt(precision * np.ones(len(at))))
        return np.asarray(np.linalg.qr(np.vstack([working[:, None] * self.design, penalty]), "r"))
