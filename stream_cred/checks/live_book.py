"""The warning that a log looks like a live book, whose premiums are too low without a valuation.

`unearned_cover.py` and `open_claims.py` look for its signs.
"""

from stream_cred.checks.codes import Code
from stream_cred.errors import Finding
from stream_cred.hints import Column, Hint, Option

_REMEDY = Hint(
    "Give {} {}, with {} for the last day of cover and {} for the day on which a claim became "
    "known; or use a model with a valuation.",
    Option("development", "auto"),
    Option("trend", "auto"),
    Column("until"),
    Column("reported"),
    otherwise="Use a model with a valuation.",
)


def live_book(code: Code, sign: str) -> Finding:
    return Finding(
        code,
        f"The log looks like a live book: {sign}. Without a valuation all cover counts as earned "
        f"and all claims as final, which makes premiums too low. {_REMEDY}",
    )
