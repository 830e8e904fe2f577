"""Refuse a formula that would take too long to expand, from its text alone.

Each * doubles the terms and a power multiplies them, so a short text could keep formulaic busy for
hours. The estimates here are rough. `Formula.terms` counts the coefficients once it has the levels.
"""

import math
import re

from stream_cred.errors import InputError
from stream_cred.tariff.contents import MOST_TERMS

_LONGEST = 2000  # characters
_MOST_PRODUCTS = 12  # in one summand, which could then expand to 2**13 terms
_POWERS = ("1", "2", "3")
_MOST_DIGITS = 5  # of the number of products that powers make, before repeats are dropped
_DEEPEST_CALL = 8  # passes over nested calls; whatever is left then counts as formula

_NAME_IN_BACKTICKS = re.compile(r"`[^`]*`")
_CALL = re.compile(r"\w+\((?:[^()]|\([^()]*\))*\)")
_EXPONENT = re.compile(r"(?:\*\*|\^)\s*([^\s+\-*:)]*)")
_PRODUCT_SIGN = re.compile(r"[*:/]")
_MULTIPLIED_GROUP = re.compile(r"\(([^()]*)\)\s*[*:/]")  # as (a + b) is in (a + b):c


def check_size(text: str) -> None:
    if _is_too_large(text):
        raise InputError(
            f"The formula is too large: the limits are {_LONGEST:,} characters, "
            f"{_MOST_PRODUCTS} products in a term, and interactions up to **3."
        )


def _is_too_large(text: str) -> bool:
    if len(text) > _LONGEST:
        return True
    outline = _outline(text)
    return (
        _most_products(outline) > _MOST_PRODUCTS
        or _terms_from_groups(outline) > MOST_TERMS
        or _has_large_powers(outline)
    )


def _outline(text: str) -> str:
    """The formula with x for each quoted name and each call, since those expand nothing."""
    outline = _NAME_IN_BACKTICKS.sub("x", text)
    for _ in range(_DEEPEST_CALL):
        outline = _CALL.sub("x", outline)
    return outline


def _most_products(outline: str) -> int:
    return max(len(_PRODUCT_SIGN.findall(summand)) for summand in _summands(outline))


def _summands(outline: str) -> list[str]:
    """The parts between the plus signs that stand outside all brackets."""
    summands = [""]
    depth = 0
    for character in outline:
        summands[-1] += character
        if character in "([":
            depth += 1
        elif character in ")]":
            depth -= 1
        elif character == "+" and depth == 0:
            summands.append("")
    return summands


def _terms_from_groups(outline: str) -> int:
    return math.prod(group.count("+") + 1 for group in _MULTIPLIED_GROUP.findall(outline))


def _has_large_powers(outline: str) -> bool:
    """At worst, every factor stands inside every power."""
    exponents = _EXPONENT.findall(outline)
    if any(exponent not in _POWERS for exponent in exponents):
        return True
    factors = max(len(re.findall(r"\w+", outline)), 2)
    return math.prod(map(float, exponents)) * math.log10(factors) > _MOST_DIGITS
