"""Hierarchical credibility (Jewell 1975), to any depth.

Each node holds a weight W and a total T, in the units of the contracts' own. With r its level's
variance between over the variance within, it passes W/(1 + rW) and T/(1 + rW) to its parent, and
its premium is (its parent's + rT)/(1 + rW). This is Jewell's recursion with nothing divided by a
weight or by a variance between, so either may be zero. kernels.py runs it.
"""

import math
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field

from stream_cred.display import Rate
from stream_cred.events.event import MAX_LEVELS
from stream_cred.models.base import (
    FOR_EVERY_TARGET,
    Model,
    NonNegative,
    Number,
    Positive,
    Recursion,
    Sample,
    Tree,
)
from stream_cred.models.hierarchical import kernels
from stream_cred.models.shared.sampling import draw, draw_rows, panel, relative


class Hierarchical(Model):
    """Each contract is blended with its group, and each group with the one above (Jewell 1975).

    Parameters
    ----------
    collective
        The premium of a contract without experience, in a group without any.
    within
        The variance of one unit of weight about its contract's true mean.
    between
        A variance for each of up to 8 levels of groups, top level first, and last the variance
        between the contracts of one group.

    Examples
    --------
    >>> engine = sc.Engine(sc.Hierarchical(collective=100, within=900, between=[50, 100]))
    >>> round(engine.update("V1", amount=900, exposure=6, group="North").premium, 2)
    125.0
    >>> round(engine.premium("V2", group="North").premium, 2)  # it learns from its sibling
    108.33
    """

    _CANDIDATES = FOR_EVERY_TARGET

    model: Literal["hierarchical"] = "hierarchical"
    collective: Number
    within: Positive
    between: Annotated[tuple[NonNegative, ...], Field(min_length=2, max_length=MAX_LEVELS + 1)]

    if TYPE_CHECKING:  # any number or list will do, which the types of the fields would deny

        def __init__(self, **parameters: Any) -> None: ...

    @classmethod
    def _screening(cls, fixed: dict[str, Any]) -> Self:
        return cls(target=fixed["target"], collective=0, within=1, between=(1, 1))

    def _recursion(self) -> Recursion:
        head = self._pack(kernels.HEAD, collective=self.collective, within=self.within)
        return Recursion(
            np.append(head, self.between),
            kernels.CONTRACT_START,
            kernels.fold,
            kernels.read,
            adds_up=True,
            levels=len(self.between) - 1,
            tree=Tree(kernels.GROUP_START, kernels.remove, kernels.read_groups),
        )

    def _describe(self) -> list[tuple[str, float | str]]:
        lines: list[tuple[str, float | str]] = [("Collective premium", Rate(self.collective))]
        for level, variance in enumerate(self.between[:-1], 1):
            lines.append((f"Variance between groups of level {level}", variance))
        lines.append(("Variance between contracts of one group", self.between[-1]))
        lines.append(("Variance within contracts", self.within))
        return lines

    def _sample(self, rng: np.random.Generator, contracts: int, periods: int) -> Sample:
        """A panel in a tree whose groups are all of about one size."""
        width = max(round(contracts ** (1 / len(self.between))), 2)
        sizes = [width**power for power in range(len(self.between) - 1, -1, -1)]
        paths = np.arange(contracts)[:, None] // sizes  # the last column is the contract itself
        truth = np.full(contracts, self.collective)
        for nodes, variance in zip(paths.T, self.between, strict=True):
            _, first_members = np.unique(nodes, return_index=True)
            truth = draw(rng, truth[first_members], variance)[nodes]
        contract, period = panel(contracts, periods)
        k = self.within / self.between[-1] if self.between[-1] else math.inf
        within = self.within * relative(truth[contract], self.collective)
        numbers = draw_rows(rng, self.target, contract, truth[contract], within, k)
        return Sample(contract, period, numbers, truth, paths[:, :-1])
