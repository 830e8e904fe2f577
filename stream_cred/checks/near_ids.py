"""Ids that may be one, spelt two ways by the programs that wrote them: 0073, 73.0 and POL-73."""

from decimal import Decimal

import pyarrow as pa
import pyarrow.compute as pc

_MOST_PAIRS = 5
_WITH_EXPONENT = r"^\s*[0-9]{1,20}(\.[0-9]{1,20})?[eE]\+?[0-9]{1,2}\s*$"
_ZERO_DECIMALS = r"[.,]0{1,2}\s*$"
_PUNCTUATION = r"[^\pL\pN]"


def near_matches(unknown: pa.Array, known: pa.Array) -> list[tuple[str, str]]:
    """The first few unknown ids that are like a known id, each with that id."""
    for simplified in (_without_padding, _without_prefix):  # the closer likeness first
        keys = simplified(unknown)
        places = pc.index_in(keys, simplified(known))
        is_near = pc.and_(places.is_valid(), pc.not_equal(keys, ""))
        found = unknown.filter(is_near)[:_MOST_PAIRS]
        if len(found):
            likenesses = known.take(places.filter(is_near)[:_MOST_PAIRS])
            return list(zip(found.to_pylist(), likenesses.to_pylist(), strict=True))
    return []


def _without_padding(ids: pa.Array) -> pa.Array:
    """POL-0073 as pol73."""
    return pc.replace_substring_regex(_letters_and_digits(ids), r"^([a-z]*)0*", r"\1")


def _without_prefix(ids: pa.Array) -> pa.Array:
    """POL-0073 as 73."""
    return pc.replace_substring_regex(_letters_and_digits(ids), r"^[a-z]*0*", "")


def _letters_and_digits(ids: pa.Array) -> pa.Array:
    """In lower case, and with an id that was saved as a float, such as 7.3E1, as its digits."""
    ids = ids.cast(pa.string())
    has_exponent = pc.match_substring_regex(ids, _WITH_EXPONENT)
    if pc.any(has_exponent).as_py():
        digits = [f"{Decimal(text):f}" for text in ids.filter(has_exponent).to_pylist()]
        ids = pc.replace_with_mask(ids, has_exponent, pa.array(digits))
    return pc.replace_substring_regex(pc.utf8_lower(ids), f"{_ZERO_DECIMALS}|{_PUNCTUATION}", "")
