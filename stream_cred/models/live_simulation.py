"""Draw a live book: policies and claims on a real clock, with each contract's true cost."""

import math
from datetime import date
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.errors import InputError, quoted
from stream_cred.events.days import read_day
from stream_cred.events.times import Time
from stream_cred.jit.compile import Array, Floats
from stream_cred.models.simulation import check_seed, numbered

_FIRST = date(2020, 1, 1)
_LAST = date(2059, 12, 31)
_START = np.datetime64(_FIRST)
_YEAR = 365.25
_FREQUENCY = 0.1  # of the whole book
_SEVERITY = 5000.0  # of the whole book, on its first day
_LEAST_AMOUNT = 0.01  # so that rounding to cents leaves no claim at zero
_MOST_TERMS = 10**7  # a larger book would not fit in memory
_MOST_WAIT = 3650  # days, for the mean lag and the mean settlement
_COLUMNS = ["contract_id", "time", "until", "exposure"]
_COLUMNS += ["amount", "event_id", "revision", "reported"]


class _Contracts(NamedTuple):
    ids: pa.Array
    joined: Array  # the first day of cover
    exposure: Floats  # in each term
    frequency: Floats
    severity: Floats  # at the prices of the book's first day


class _Terms(NamedTuple):
    """The terms that start in one year."""

    year: int
    holder: Array  # a place in _Contracts
    start: Array
    days: Array


def simulate_live(
    *,
    contracts: int = 1000,
    end: Time = "2025-12-31",
    lag: float = 90,
    settlement: float = 365,
    first_reserve: float = 0.6,
    trend: float = 0.05,
    seed: int = 0,
) -> tuple[pa.Table, pa.Table]:
    """Draw a live book from 2020 on, as it is known on one day, and its true costs.

    Yearly policies start on any day. Claims are reported late, reviewed once and then settled.
    On average a unit of exposure has 0.1 claims of 5,000, at the prices of 1 January 2020.

    Parameters
    ----------
    contracts
        How many contracts. Half join in 2020, and the rest over the next five years.
    end
        The last day that is known. A later one gives the same book, with more of its events.
    lag
        The mean number of days from a loss to its report.
    settlement
        The mean number of days from a claim's report to its settlement.
    first_reserve
        A claim's first reserve, on average, as a share of its final cost.
    trend
        The yearly change in the cost of a claim. It may be negative.
    seed
        The same seed gives the same book.

    Returns
    -------
    log : pyarrow.Table
        A row for each term of cover and each version of a claim, in the order they became known.
    truth : pyarrow.Table
        For each contract that has joined, its yearly `exposure`, and its expected `frequency`,
        `severity` and `loss` in the year after `end`.

    Examples
    --------
    >>> log, truth = sc.simulate_live(contracts=50, end="2024-12-31", trend=-0.03)
    >>> log.column_names
    ['contract_id', 'time', 'until', 'exposure', 'amount', 'event_id', 'revision', 'reported']
    >>> truth.column_names
    ['contract_id', 'exposure', 'frequency', 'severity', 'loss']
    """
    last = _last_day(end)
    years = range(_FIRST.year, last.year + 1)
    check_seed(seed)
    _check("number of contracts", contracts, 1, _MOST_TERMS // len(years))
    _check("lag in days", lag, 0, _MOST_WAIT)
    _check("settlement in days", settlement, 0, _MOST_WAIT)
    _check("first reserve's share", first_reserve, 0.01, 10)
    _check("yearly trend", trend, -0.25, 0.25)

    book = _contracts(np.random.default_rng(seed), contracts)
    parts = []
    for year in years:
        # A generator for each year, so that no draw depends on where the book ends.
        rng = np.random.default_rng([seed, year])
        terms = _terms(book, year)
        losses = _losses(rng, book, terms, trend)
        parts.append(_policies(book, terms))
        parts += _versions(rng, losses, lag, settlement, first_reserve)
    log = pa.concat_tables(parts, promote_options="default").select(_COLUMNS)
    known = pc.coalesce(log["reported"], log["time"]).to_numpy()
    known_by_end = np.count_nonzero(known <= np.datetime64(last))
    order = np.argsort(known, kind="stable")[:known_by_end]
    return log.take(order), _truth(book, last, trend)


def _last_day(end: Time) -> date:
    try:
        last = date.fromordinal(read_day(end))
    except ValueError:
        last = date.min
    if not _FIRST <= last <= _LAST:
        raise InputError(f"The end cannot be {quoted(end)}: give a date from {_FIRST} to {_LAST}.")
    return last


def _check(name: str, value: float, low: float, high: float) -> None:
    if not low <= value <= high:
        raise InputError(f"The {name} cannot be {value}: it must be from {low} to {high:,}.")


def _contracts(rng: np.random.Generator, size: int) -> _Contracts:
    """Every other contract joins in the first year, and the rest in the next five."""
    early = rng.integers(0, 366, size)
    late = rng.integers(366, 6 * 365, size)
    return _Contracts(
        ids=numbered("C", np.arange(size), size),
        joined=_START + np.where(np.arange(size) % 2, late, early),
        exposure=np.ceil(rng.lognormal(3, 0.9, size)),
        frequency=_FREQUENCY * rng.gamma(8, 1 / 8, size),
        severity=_SEVERITY * rng.gamma(30, 1 / 30, size),
    )


def _terms(book: _Contracts, year: int) -> _Terms:
    """Each contract's term runs from one anniversary of its joining to the next."""
    month = book.joined.astype("M8[M]")  # numpy counts months from January 1970
    day_of_month = book.joined - month
    age = year - 1970 - month.astype(int) // 12
    start = (month + 12 * age).astype("M8[D]") + day_of_month
    renewal = (month + 12 * (age + 1)).astype("M8[D]") + day_of_month
    holder = np.flatnonzero(age >= 0)
    return _Terms(year, holder, start[holder], (renewal - start).astype(int)[holder])


def _policies(book: _Contracts, terms: _Terms) -> pa.Table:
    return pa.table(
        {
            "contract_id": book.ids.take(terms.holder),
            "time": terms.start,
            "until": terms.start + (terms.days - 1),
            "exposure": book.exposure[terms.holder],
            "event_id": pa.repeat(f"Y{terms.year}", len(terms.holder)),
        }
    )


def _losses(rng: np.random.Generator, book: _Contracts, terms: _Terms, trend: float) -> pa.Table:
    """Each claim under these terms, with its final cost."""
    counts = rng.poisson((book.exposure * book.frequency)[terms.holder])
    holder = np.repeat(terms.holder, counts)
    time = np.repeat(terms.start, counts) + rng.integers(0, np.repeat(terms.days, counts))
    prices = (1 + trend) ** (((time - _START).astype(int) + 0.5) / _YEAR)
    return pa.table(
        {
            "contract_id": book.ids.take(holder),
            "time": time,
            "amount": book.severity[holder] * prices * _noise(rng, 1, len(time)),
            "event_id": numbered(f"K{terms.year}-", np.arange(len(time)), len(time)),
        }
    )


def _versions(
    rng: np.random.Generator, losses: pa.Table, lag: float, settlement: float, first_reserve: float
) -> list[pa.Table]:
    """The first reserves, the reviews that halve their bias, and the settlements."""
    size = len(losses)
    final = losses["amount"].to_numpy()
    # A row for each version: the wait since the one before, and then the day it becomes known.
    waits = rng.exponential([[lag], [settlement / 2], [settlement / 2]], (3, size))
    days = losses["time"].to_numpy() + waits.cumsum(0).round().astype(int)
    first_share = first_reserve * _noise(rng, 0.3, size)
    reviewed_share = (1 + first_reserve) / 2 * _noise(rng, 0.15, size)
    versions = []
    for revision, share in enumerate([first_share, reviewed_share, np.ones(size)]):
        amount = np.maximum(final * share, _LEAST_AMOUNT).round(2)
        versions.append(
            losses.drop_columns("amount")
            .append_column("amount", pa.array(amount))
            .append_column("revision", pa.repeat(revision, size))
            .append_column("reported", pa.array(days[revision]))
        )
    return versions


def _noise(rng: np.random.Generator, sigma: float, size: int) -> Floats:
    """Lognormal, with a mean of 1."""
    return rng.lognormal(-(sigma**2) / 2, sigma, size)


def _truth(book: _Contracts, last: date, trend: float) -> pa.Table:
    """The expected costs of each contract that has joined, in the year after the last day."""
    years_passed = ((last - _FIRST).days + 1) / _YEAR
    over_a_year = trend / math.log1p(trend) if trend else 1.0  # mean prices, over its first day's
    severity = book.severity * (1 + trend) ** years_passed * over_a_year
    columns = {
        "contract_id": book.ids,
        "exposure": book.exposure,
        "frequency": book.frequency,
        "severity": severity,
        "loss": book.frequency * severity,
    }
    return pa.table(columns).filter(book.joined <= np.datetime64(last))
