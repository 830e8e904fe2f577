"""Dynamic credibility: a relativity that reverts to 1, against a level that moves with the book.

    premium = (1 - blend) · load · level · g · θ + blend · Bühlmann-Straub's premium

formula.py has the filter that gives θ and g, and kernels.py folds and reads.
"""

import math
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from stream_cred.display import Rate
from stream_cred.events.record import MONTHS, start_of_month
from stream_cred.jit.compile import Floats
from stream_cred.models.base import (
    FOR_EVERY_TARGET,
    Model,
    NonNegative,
    Number,
    Positive,
    Recursion,
    Sample,
)
from stream_cred.models.dynamic import kernels
from stream_cred.models.dynamic.formula import HEAD
from stream_cred.models.shared.sampling import draw_rows, first_period, panel
from stream_cred.models.shared.time_scale import LEAST_YEAR, YEAR_LIMIT, period_length

MOST_LEVELS = 12_000  # a thousand years of months
# These limits keep a premium and its squared error within floating point.
LEAST_SIZE = 1e-30  # of a level, or of a contract's weight
MOST_SIZE = 1e30
MOST_LOG_GROWTH = 100  # over all the periods that the growth runs for
_ENDLESS_K = 1e15  # a k from here up is shown as beyond any weight
_Share = Annotated[Number, Field(ge=0, le=1)]
_Size = Annotated[Number, Field(ge=LEAST_SIZE, le=MOST_SIZE)]


class Dynamic(Model):
    """A premium for risks that change, and for a book whose level moves.

    Each contract has a relativity to the book's level. A Kalman filter updates it each period, with
    a soft cap on bad surprises. The premium is for the period after the later of the fit's last and
    the contract's own, or for the cover that a valuation prices.

    Parameters
    ----------
    levels
        The book's rate in each period from `start`. The last is a forecast.
    start
        The time of the first level: a period number, or a year such as 2020, or 2020.25 for its
        April. Years and quarters count from `year_start`. Without a `start`, one level serves for
        all time.
    growth
        The change in the level in each period after the last. It runs for as many periods as there
        are levels.
    level_error
        The standard error of the last level, as a share of it.
    within
        The variance of one unit of weight, over the square of the level.
    between
        The variance of the relativities.
    persistence
        The correlation of a relativity from one period to the next, 1 by default.
    caution
        A surprise above the expected is limited to about 1 / `caution` standard deviations. The
        default of 0 is no limit.
    load
        The factor that gives back what that limit cuts off.
    elasticity
        The expected rate goes with this power of a contract's size: its largest period's weight.
    sizes
        For an `elasticity`: the least, the typical and the greatest size that it holds for.
    blend
        The share of the premium that is Bühlmann-Straub's, 0.25 by default.
    collective, k
        Those of that Bühlmann-Straub model. By default, the last level and `within` / `between`.

    Examples
    --------
    A contract at twice the level earns half credibility, and keeps half of that a period later:

    >>> model = sc.Dynamic(levels=[100], within=4, between=1, persistence=0.5, blend=0)
    >>> sc.Engine(model).update("A", time=2025, amount=800, exposure=4).premium
    125.0
    """

    _CHOSEN = ("blend",)
    _FOLLOWS_TIME = True
    _CANDIDATES = FOR_EVERY_TARGET

    model: Literal["dynamic"] = "dynamic"
    levels: Annotated[tuple[_Size, ...], Field(min_length=1, max_length=MOST_LEVELS)]
    start: Annotated[Number, Field(gt=-LEAST_YEAR, lt=YEAR_LIMIT)] | None = None
    growth: Annotated[Number, Field(gt=-1)] = 0.0
    level_error: NonNegative = 0.0
    within: Positive
    between: NonNegative
    persistence: _Share = 1.0
    caution: NonNegative = 0.0
    load: Positive = 1.0
    elasticity: Annotated[Number, Field(ge=-1, le=1)] = 0.0
    sizes: tuple[_Size, _Size, _Size] | None = None
    blend: _Share = 0.25
    collective: Number | None = None
    k: NonNegative | None = None

    if TYPE_CHECKING:  # any number or list will do, which the types of the fields would deny

        def __init__(self, **parameters: Any) -> None: ...

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.start is None and (len(self.levels) > 1 or self.growth):
            raise ValueError('levels that move need "start", the time of the first')
        if abs(math.log1p(self.growth)) * len(self.levels) > MOST_LOG_GROWTH:
            raise ValueError('"growth" is too steep to run for as many periods as there are levels')
        if self.time_kind == "dates" and self.start is not None and self.start < LEAST_YEAR:
            raise ValueError('with dates, "start" is a year, such as 2020')
        if self.elasticity and not (self.sizes and sorted(self.sizes) == [*self.sizes]):
            raise ValueError('an "elasticity" needs "sizes": the least, the typical, the greatest')
        return self

    @property
    def _k_of_filter(self) -> float:
        return self.within / self.between if self.between else math.inf

    @property
    def _steady(self) -> tuple[float, float]:
        """The collective and the k of the part that is Bühlmann-Straub."""
        collective = self.load * self.levels[-1] if self.collective is None else self.collective
        k = self._k_of_filter if self.k is None else self.k
        return collective, k

    def _recursion(self) -> Recursion:
        least, typical, most = self.sizes or (1.0, 1.0, 1.0)
        collective, k = self._steady
        head = self._pack(
            HEAD,
            within=self.within,
            between=self.between,
            persistence=self.persistence,
            caution=self.caution,
            elasticity=self.elasticity,
            least=least,
            typical=typical,
            most=most,
            start=self.start,
            growth=self.growth,
            level_error=self.level_error,
            load=self.load,
            blend=self.blend,
            collective=collective,
            k=k,
            lead=self.valuation.lead if self.valuation else None,
        )
        return Recursion(
            np.append(head, self.levels),
            kernels.start(self.between),
            kernels.fold,
            kernels.read,
            order_matters=True,
            closes_months=MONTHS[self.period],
            needs_time=True,
        )

    def _forecast_time(self, dated: bool) -> float:
        return (self.start or 0.0) + (len(self.levels) - 1) * period_length(self.period, dated)

    def _expiry(self, dated: bool) -> float:
        """A year, or one period number, after the start of the period that was forecast."""
        if self.start is None:
            return math.inf
        end = self._forecast_time(dated) + 1
        if dated:
            return start_of_month(round(12 * end) + self._periods.year_start - 1)
        return end

    def _describe(self) -> list[tuple[str, float | str]]:
        collective, k = self._steady
        premium = (1 - self.blend) * self.load * self.levels[-1] + self.blend * collective
        lines: dict[str, float | str] = {"Collective premium": Rate(premium)}
        if self.start is not None:
            lines["Forecast for the time"] = f"{self._forecast_time(self._draws_dates):g}"
            lines["Growth from then on"] = f"{self.growth:+.2%} a period"
        lines["Variance of the relativities"] = self.between
        lines["Persistence of a relativity"] = self.persistence
        k_of_filter = self._k_of_filter if self.between else "none is enough"
        lines["Weight for 50% credibility in one period"] = k_of_filter
        if self.caution:
            lines["Limit on a surprise"] = f"{1 / self.caution:.3g} standard deviations"
        if self.load != 1:
            lines["Load for what that cuts off"] = self.load
        if self.elasticity:
            lines["Elasticity to size"] = self.elasticity
        if self.blend > 0:
            lines["Share of Bühlmann-Straub"] = f"{self.blend:.0%}"
            lines["Its k"] = k if k < _ENDLESS_K else "none is enough"
        return list(lines.items())

    @property
    def _draws_dates(self) -> bool:
        return self.time_kind != "periods" and (self.start is None or self.start >= LEAST_YEAR)

    def _sample(self, rng: np.random.Generator, contracts: int, periods: int) -> Sample:
        """A panel that leads up to the forecast, with lognormal relativities. It ignores sizes."""
        contract, period = panel(contracts, periods)
        places = np.maximum(np.arange(-periods - 1, 0), -len(self.levels))
        levels = self.load * np.array(self.levels)[places]
        rates = levels * self._relativities(rng, contracts, periods)
        mean = rates[contract, period]
        level = levels[period]
        within = self.within * level**2 * (mean / level)
        numbers = draw_rows(rng, self.target, contract, mean, within, self._k_of_filter)
        if self.start is not None:
            dated = self._draws_dates
            step = period_length(self.period, dated)
            period += first_period(self._forecast_time(dated), periods, step, dated)
        return Sample(contract, period, numbers, rates[:, -1])

    def _relativities(self, rng: np.random.Generator, contracts: int, periods: int) -> Floats:
        """Lognormal relativities, a row a contract, for these periods and the next."""
        # The variance of their logarithms, and the correlation of those from period to period.
        spread = math.log1p(self.between)
        link = math.log1p(self.persistence * self.between) / spread if spread else 0.0
        logs = rng.standard_normal((periods + 1, contracts))
        for period in range(1, periods + 1):
            logs[period] = link * logs[period - 1] + math.sqrt(1 - link**2) * logs[period]
        return np.exp(math.sqrt(spread) * logs.T - spread / 2)
