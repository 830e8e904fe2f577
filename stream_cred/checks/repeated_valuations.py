"""Rows that are added up as separate claims, and look like several valuations of one.

The sign is in columns that are not read: one named like a claim's id or a valuation date. Only such
a name leads to a look at the cells, and then at a sample of them.
"""

import re
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.checks.check import Check
from stream_cred.checks.codes import Code
from stream_cred.errors import Finding, InputError, printable
from stream_cred.events import columns
from stream_cred.events.batch import APPLIED, ReadBatch
from stream_cred.events.log import Log
from stream_cred.events.naming import matches, simplified
from stream_cred.hints import COLUMN, Column, Hint, Option

# Names of columns, simplified.
_CLAIM = re.compile(r"claim|(claim|loss|occurrence)(id|no|nr|num|number|ref|reference)")
_VALUATION = re.compile(
    r".*(valuation|valued|evaldate|snapshot|development).*|as(of|at).*|.*as(of|at)(date)?"
    r"|dev(year|lag|period|month)|version|(extract|run)date"
)
_PAYMENT = re.compile(r".*(payment|transaction|paiddate|datepaid).*")

_SMALL_NUMBER = r"^[0-9]{0,2}$"  # in a column called Claim, more likely a count than an id
_FILES_SAMPLED = 8
_BATCHES_SAMPLED = 8  # of a file with valuation dates, whose second may come far down; else one
_MOST_ROWS_AN_ID = 30  # on average; a column with fewer distinct values is a class, and no id
_MOST_CLAIMS_A_ROW = 0.8  # with more distinct claims than this share of the rows, few repeat
_LEAST_REVALUED = 0.5  # the share of contracts' times with several valuations, without claim ids


class _Suspect(NamedTuple):
    """A source with such a column, and the names of those that it has."""

    place: int
    claim: str | None
    valuation: str | None


class RepeatedValuations(Check[None]):
    def __init__(self, log: Log) -> None:
        self._log = log

    def findings(self) -> Iterator[Finding]:
        if self._log.fields & {"event_id", "revision"}:
            return
        suspects = self._suspects()
        try:
            samples = [sample for suspect in suspects for sample in self._samples(suspect)]
        except InputError:  # a column that is not read need not be readable
            return
        if samples and _has_repeats(pa.concat_tables(samples), suspects[0]):
            yield self._finding(suspects[0])

    def _suspects(self) -> list[_Suspect]:
        places = [place for place, layout in enumerate(self._log.layouts) if "amount" in layout]
        suspects = []
        for place in places[:_FILES_SAMPLED]:
            unread = self._unread_columns(place)
            claim = _first_named_like(_CLAIM, unread)
            valuation = _first_named_like(_VALUATION, unread)
            if claim or valuation:
                suspects.append(_Suspect(place, claim, valuation))
        return suspects

    def _unread_columns(self, place: int) -> list[str]:
        """Those that hold no field, and that the user has not mentioned, say to ignore them."""
        header = self._log.sources[place].header
        used: set[str] = set()
        for names in self._log.layouts[place].values():
            used.update(names)
        for _, name in self._log.namings[place].mentioned():
            used.update(matches(name, header))
        return [column for column in header if column not in used]

    def _samples(self, suspect: _Suspect) -> Iterator[pa.Table]:
        names = [name for name in (suspect.claim, suspect.valuation) if name]
        count = _BATCHES_SAMPLED if suspect.valuation else 1
        with closing(self._log.batches(suspect.place, names)) as batches:
            for batch in islice(batches, count):
                yield _claims_of(batch, suspect)

    def _finding(self, suspect: _Suspect) -> Finding:
        source = self._log.sources[suspect.place]
        time_column = self._log.layouts[suspect.place].get("time", [""])[0]
        id_column = _for_advice(suspect.claim or time_column)
        event_id = Column("event_id", id_column)
        revision = Column("revision", _for_advice(suspect.valuation))
        ignore = Option("ignore", _for_advice(suspect.valuation or suspect.claim))

        advice = str(Hint(" To keep the latest, give {} {}.", event_id, revision))
        if suspect.claim:
            payments = Option("payments", True)
            advice += str(Hint(" If they are payments, give {} {}.", event_id, payments))
        advice += str(Hint(" If they are separate claims, give {}.", ignore))

        are_payments = not suspect.valuation and _first_named_like(_PAYMENT, source.header)
        versions = "payments" if are_payments else "valuations"
        return Finding(
            Code.REPEATED_VALUATIONS,
            f"Rows of {source.name} look like several {versions} of one claim or year, and each "
            f"counts as a claim of its own.{advice}",
        )


def _for_advice(column: str | None) -> str:
    return printable(column) if column else COLUMN


def _first_named_like(pattern: re.Pattern[str], names: list[str]) -> str | None:
    return next((name for name in names if pattern.fullmatch(simplified(name))), None)


def _claims_of(batch: ReadBatch, suspect: _Suspect) -> pa.Table:
    """The batch's rows that have an amount. A column that the source lacks is empty text."""

    def cells(name: str | None) -> pa.Array:
        if name is None:
            return pa.repeat("", len(batch))
        return columns.as_text(batch.rows.columns[name])

    claim_ids = cells(suspect.claim)
    is_claim = (batch.verdict == APPLIED) & (np.abs(batch.records["amount"]) > 0)
    if suspect.claim:
        is_id = pc.invert(pc.match_substring_regex(claim_ids, _SMALL_NUMBER))
        is_claim &= is_id.fill_null(False).to_numpy(zero_copy_only=False)
    table = {
        "contract": batch.contract_id,
        "time": np.nan_to_num(batch.records["time"]),
        "claim": claim_ids,
        "valuation": cells(suspect.valuation),
    }
    return pa.table(table).filter(is_claim)


def _has_repeats(rows: pa.Table, suspect: _Suspect) -> bool:
    if not len(rows):
        return False
    claims = rows.group_by(["contract", "time", "claim"]).aggregate(
        [("valuation", "count_distinct")]
    )
    if suspect.valuation:
        is_revalued = claims["valuation_count_distinct"].to_numpy() > 1
        if suspect.claim:
            return bool(is_revalued.any())
        return bool(is_revalued.mean() >= _LEAST_REVALUED)
    is_id = len(rows) <= _MOST_ROWS_AN_ID * pc.count_distinct(rows["claim"]).as_py()
    return bool(is_id and len(claims) <= _MOST_CLAIMS_A_ROW * len(rows))
