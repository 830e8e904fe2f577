"""Draw a claim log from a model."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.errors import InputError
from stream_cred.jit.compile import Array
from stream_cred.models.base import Model
from stream_cred.models.shared.sampling import FIRST_YEAR

_MOST_PERIODS = 998  # so that every period number is under 1000
_MOST_CELLS = 2 * 10**8  # a larger log would not fit in memory


def simulate(model: Model, *, contracts: int, periods: int, seed: int = 0) -> pa.Table:
    """Draw a log of events from a model, in order of time.

    Parameters
    ----------
    model
        The model whose parameters the book has.
    contracts
        How many contracts.
    periods
        How many periods, from 1 to 998. Times are dates, unless the model counts period numbers.
    seed
        The same seed gives the same log.

    Returns
    -------
    pyarrow.Table
        Events that `Engine.update_many` and `fit` take: a row for each contract and period, or for
        each claim if the model draws those. If the model has a `zone`, a claim's time is as the
        clock there shows it.

    Examples
    --------
    >>> model = sc.BuhlmannStraub(collective=100, within=900, between=100)
    >>> log = sc.simulate(model, contracts=50, periods=4, seed=1)
    >>> log.num_rows, log.column_names
    (200, ['contract_id', 'time', 'amount', 'exposure'])
    """
    if contracts < 1 or not 1 <= periods <= _MOST_PERIODS or contracts * periods > _MOST_CELLS:
        raise InputError(
            f"A simulation needs one contract at least, from 1 to {_MOST_PERIODS} periods, "
            f"and at most {_MOST_CELLS:,} contract-periods."
        )
    check_seed(seed)
    sample = model._sample(np.random.default_rng(seed), contracts, periods)
    columns = {
        "contract_id": numbered("C", sample.contract, contracts),
        "time": _times(model, sample.period),
    }
    for name, values in sample.numbers.items():
        columns[name] = pa.array(values, mask=np.isnan(values))
    if sample.groups is not None:
        columns |= _group_columns(sample.groups, sample.contract)
    return pa.table(columns).take(np.argsort(sample.period, kind="stable"))


def _group_columns(groups: Array, contract: Array) -> dict[str, pa.Array]:
    """A column of labels for each level. `groups` has a row a contract, and a column a level."""
    levels = groups.shape[1]
    columns = {}
    for level in range(levels):
        name = "group" if levels == 1 else f"group_{level + 1}"
        numbers = pa.array(groups[contract, level] + 1).cast(pa.string())
        columns[name] = pc.utf8_replace_slice(numbers, 0, 0, "G")
    return columns


def check_seed(seed: int) -> None:
    if seed < 0:
        raise InputError(f"The seed cannot be {seed}: it must be 0 or more.")


def numbered(prefix: str, places: Array, count: int) -> pa.Array:
    """Ids from 1, all as wide as that of the last of `count`, so that they sort as numbers."""
    numbers = pc.utf8_lpad(pa.array(places + 1).cast(pa.string()), len(str(count)), "0")
    return pc.utf8_replace_slice(numbers, 0, 0, prefix)


def _times(model: Model, period: Array) -> pa.Array:
    """Period numbers; or the first day of each whole period; or each claim's moment."""
    if not model._draws_dates:
        return pa.array(period + 1)
    periods = model._periods
    number = FIRST_YEAR * 12 // periods.months + period.astype(np.int64)
    start = periods.starts(number).astype("M8[us]").astype("M8[ms]")
    if period.dtype.kind == "i":
        return pa.array(start.astype("M8[D]"))
    stop = periods.starts(number + 1).astype("M8[us]").astype("M8[ms]")
    # These are times on the book's clock. Labelled UTC, a zone would move some to another period.
    label = None if model.zone else "UTC"
    return pa.array(start + (stop - start) * (period % 1), pa.timestamp("ms", label))
