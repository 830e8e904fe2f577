"""A field that is made of several columns: numbers are added, and ids are joined."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.events import columns
from stream_cred.events.columns import Column, Refuse
from stream_cred.jit.compile import Floats


def summed(parts: Sequence[Column], refuse: Refuse) -> Floats:
    """The sum of columns of numbers. An absent part adds nothing; if all are, the sum is absent."""
    if len(parts) == 1:
        return columns.read_numbers(parts[0], refuse)
    numbers = np.array([columns.read_numbers(part, refuse) for part in parts])
    all_absent = np.isnan(numbers).all(axis=0)
    sums = np.where(all_absent, np.nan, np.nansum(numbers, axis=0))
    # The sum is held to the rule too, since it may pass a limit that no part does.
    return columns.read_numbers(pa.array(sums, from_pandas=True), refuse)


def joined(parts: Sequence[Column], refuse: Refuse) -> Column:
    """Columns of ids as one, with + between the parts."""
    if len(parts) == 1:
        return parts[0]
    ids = [columns.read_event_ids(part, refuse) for part in parts]
    is_present = np.array([columns.is_present(part) for part in ids])
    is_incomplete = is_present.any(axis=0) & ~is_present.all(axis=0)
    refuse(np.flatnonzero(is_incomplete), "has an empty part; fill in each")
    return pc.binary_join_element_wise(*map(_escaped, ids), "+")


def _escaped(ids: pa.Array) -> pa.Array:
    """Ids with a backslash before each + and backslash, so that no two sets of parts join alike."""
    ids = pc.replace_substring(ids, "\\", "\\\\")
    return pc.replace_substring(ids, "+", "\\+")
