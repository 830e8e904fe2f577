"""A field that is made of several columns: numbers are added, and ids are joined."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.events import columns
from stream_cred.events.columns import Column, Refuse
from stream_cred.jit.compile import Floats


def summed(parts: Sequence[Column], refuse: Refuse) -> Floats:
    """An absent part adds nothing, and the sum is absent only if all are."""
    if len(parts) == 1:
        return columns.read_numbers(parts[0], refuse)
    terms = np.array([columns.read_numbers(part, refuse) for part in parts])
    sums = np.where(np.isnan(terms).all(axis=0), np.nan, np.nansum(terms, axis=0))
    return columns.read_numbers(pa.array(sums, from_pandas=True), refuse)


def joined(parts: Sequence[Column], refuse: Refuse) -> Column:
    """With + between the parts. One inside a part is escaped, so that ids stay apart."""
    if len(parts) == 1:
        return parts[0]
    ids = [columns.read_event_ids(part, refuse) for part in parts]
    present = np.array([columns.is_present(part) for part in ids])
    refuse(
        np.flatnonzero(present.any(axis=0) & ~present.all(axis=0)),
        "has an empty part; fill in each",
    )
    escaped = (pc.replace_substring(part, "\\", "\\\\") for part in ids)
    return pc.binary_join_element_wise(*(pc.replace_substring(p, "+", "\\+") for p in escaped), "+")
