"""Ids that may be one, spelt two ways by the programs that wrote them."""

from decimal import Decimal

import pyarrow as pa
import pyarrow.compute as pc

_SHOWN = 5
_FLOAT = r"^\s*[0-9]{1,20}(\.[0-9]{1,20})?[eE]\+?[0-9]{1,2}\s*$"


def near_matches(strays: pa.Array, known: pa.Array) -> list[tuple[str, str]]:
    """The first few strays that are like a known id, each with that id."""
    for is_loose in (False, True):
        own, theirs = _bare(strays, is_loose), _bare(known, is_loose)
        places = pc.index_in(own, theirs.cast(own.type))
        is_near = pc.and_(places.is_valid(), pc.not_equal(own, ""))
        if len(found := strays.filter(is_near)[:_SHOWN]):
            twins = known.take(places.filter(is_near)[:_SHOWN])
            return [*zip(found.to_pylist(), twins.to_pylist(), strict=True)]
    return []


def _bare(ids: pa.Array, is_loose: bool) -> pa.Array:
    """Without case, padding, punctuation or a float's dress; loosely, also without a prefix."""
    ids = ids.cast(pa.string())
    if pc.any(is_float := pc.match_substring_regex(ids, _FLOAT)).as_py():
        digits = [f"{Decimal(text):f}" for text in ids.filter(is_float).to_pylist()]
        ids = pc.replace_with_mask(ids, is_float, pa.array(digits))
    ids = pc.replace_substring_regex(pc.utf8_lower(ids), r"[.,]0{1,2}\s*$|[^\pL\pN]", "")
    return pc.replace_substring_regex(
        ids, r"^[a-z]*0*" if is_loose else r"^([a-z]*)0*", "" if is_loose else r"\1"
    )
