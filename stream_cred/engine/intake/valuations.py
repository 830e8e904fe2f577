"""Whether rows that are added up look like several valuations of one claim."""

import re
import shlex
from collections.abc import Iterator
from contextlib import closing, suppress
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.errors import InputError, printable
from stream_cred.events import columns
from stream_cred.events.log import Log
from stream_cred.events.naming import matches, simplified

_CLAIM = re.compile(r"claim|(claim|loss|occurrence)(id|no|nr|num|number|ref|reference)")
_VALUATION = re.compile(
    r".*(valuation|valued|evaldate|snapshot|development).*|as(of|at).*|.*as(of|at)(date)?"
    r"|dev(year|lag|period|month)|version|(extract|run)date"
)
_PAYMENT = re.compile(r".*(payment|transaction|paiddate|datepaid).*")
_FILES, _BLOCKS = 8, 8  # the sample, where a column is named for a valuation


def repeated_valuations(log: Log) -> Iterator[str]:
    """Only the names of unread columns lead to a look at them, and then at a sample."""
    if log.fields & {"event_id", "revision"}:
        return
    places = [place for place, layout in enumerate(log.layouts) if "amount" in layout][:_FILES]
    names = {
        place: [_unread(log, place, kind) for kind in (_CLAIM, _VALUATION)] for place in places
    }
    if not (names := {place: own for place, own in names.items() if any(own)}):
        return
    with suppress(InputError):  # a column that is not read need not be readable
        parts = [part for place, own in names.items() for part in _sample(log, place, *own)]
        place, (claim, valuation) = next(iter(names.items()))
        if parts and _has_repeats(pa.concat_tables(parts), bool(claim), bool(valuation)):
            yield _warning(log, place, claim, valuation)


def _unread(log: Log, place: int, kind: re.Pattern[str]) -> str | None:
    header = log.sources[place].header
    taken = {column for held in log.layouts[place].values() for column in held}
    taken |= {
        found for _, name in log.namings[place].mentioned() for found in matches(name, header)
    }
    return next((c for c in header if c not in taken and kind.fullmatch(simplified(c))), None)


def _sample(log: Log, place: int, claim: str | None, valuation: str | None) -> Iterator[pa.Table]:
    with closing(log.batches(place, [name for name in (claim, valuation) if name])) as batches:
        for batch in islice(batches, _BLOCKS if valuation else 1):
            own = {
                key: columns.as_text(batch.rows.columns[name])
                if name
                else pa.repeat("", len(batch))
                for key, name in (("claim", claim), ("valuation", valuation))
            }
            time = np.nan_to_num(batch.records["time"])
            table = pa.table({"contract": batch.contract_id, "time": time, **own})
            is_claim = (batch.verdict == 0) & (np.abs(batch.records["amount"]) > 0)
            if claim:  # a small number is more likely a count
                is_id = pc.invert(pc.match_substring_regex(own["claim"], r"^[0-9]{0,2}$"))
                is_claim &= is_id.fill_null(False).to_numpy(zero_copy_only=False)
            yield table.filter(is_claim)


def _has_repeats(rows: pa.Table, has_claims: bool, has_valuations: bool) -> bool:
    counts = [("valuation", "count_distinct"), ([], "count_all")]
    claims = rows.group_by(["contract", "time", "claim"]).aggregate(counts)
    if not len(claims):
        return False
    if has_valuations:
        share = np.mean(claims["valuation_count_distinct"].to_numpy() > 1)
        return bool(share > 0 if has_claims else share >= 0.5)
    is_id = 30 * pc.count_distinct(rows["claim"]).as_py() >= len(rows)
    return bool(is_id and len(claims) <= 0.8 * len(rows))


def _warning(log: Log, place: int, claim: str | None, valuation: str | None) -> str:
    own = log.layouts[place].get("time", ["COLUMN"])[0]
    id_, order = (printable(shlex.quote(name)) for name in (claim or own, valuation or "COLUMN"))
    pays = any(_PAYMENT.fullmatch(simplified(column)) for column in log.sources[place].header)
    return (
        f"Rows of {log.sources[place].name} look like several "
        f"{'payments' if pays and not valuation else 'valuations'} of one claim or year, and each "
        f"counts as a claim of its own. To keep the latest, give --event-id {id_} "
        f"--revision {order}."
        + f" If they are payments, give --event-id {id_} --payments." * bool(claim)
        + f" If they are separate claims, give --ignore {order if valuation else id_}."
    )
