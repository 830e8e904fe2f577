"""What the checks can find, in which order it is shown, and which finding explains another away."""

from collections.abc import Iterable
from enum import StrEnum, auto

from stream_cred.errors import Finding


class Code(StrEnum):
    """The kinds of finding, in the order in which they are shown."""

    # The columns and cells may have been misread.
    DOUBTFUL_CELLS = auto()
    FIELD_READ_TWICE = auto()
    FILE_FILTERED_OUT = auto()
    FILE_NOT_FILTERED = auto()
    EXPIRY_DATES = auto()
    OTHER_PERIOD_IN_UTC = auto()
    # The rows disagree with one another.
    EXPOSURE_IN_TWO_FILES = auto()
    REPEATED_EXPOSURE = auto()
    CONTRACT_WITHOUT_EXPOSURE = auto()
    COVER_SPILLS = auto()
    COVER_SPILLS_HARMLESSLY = auto()  # under a model for which periods make no difference
    PERIOD_WITHOUT_EXPOSURE = auto()
    REPEATED_VALUATIONS = auto()
    CONTRACT_CALLED_TOTAL = auto()
    # The log does not suit the model.
    MODEL_CAUTION = auto()
    UNEARNED_COVER = auto()
    DEVELOPING_CLAIMS = auto()
    UNREPORTED_CLAIMS = auto()
    INCOMPLETE_PERIOD = auto()
    NEGATIVE_CLAIMS = auto()
    UNCOUNTED_CLAIMS = auto()


# A finding that is shown only if it accounts for another.
_ONLY_TO_EXPLAIN: dict[str, Code] = {Code.COVER_SPILLS_HARMLESSLY: Code.INCOMPLETE_PERIOD}

# A cause, and the findings that are left out beside it, since their advice would mislead or repeat.
_EXPLAINS_AWAY: dict[str, set[Code]] = {
    # Periods that are cut in the wrong place part claims from their cover, and leave a last
    # period that looks short of claims.
    Code.OTHER_PERIOD_IN_UTC: {
        Code.COVER_SPILLS,
        Code.COVER_SPILLS_HARMLESSLY,
        Code.PERIOD_WITHOUT_EXPOSURE,
        Code.INCOMPLETE_PERIOD,
    },
    Code.COVER_SPILLS: {Code.INCOMPLETE_PERIOD},
    Code.COVER_SPILLS_HARMLESSLY: {Code.INCOMPLETE_PERIOD},
    # A file of claims that repeats its policies' exposure also repeats it from claim to claim.
    Code.EXPOSURE_IN_TWO_FILES: {Code.REPEATED_EXPOSURE},
    # One sign of a live book is enough, since all have the same remedy.
    Code.UNEARNED_COVER: {Code.DEVELOPING_CLAIMS, Code.UNREPORTED_CLAIMS},
    Code.DEVELOPING_CLAIMS: {Code.UNREPORTED_CLAIMS},
}


def worth_showing(findings: Iterable[Finding]) -> list[Finding]:
    """The findings that no other explains away, in the order of their codes."""
    order: list[str] = list(Code)
    in_order = sorted(findings, key=lambda finding: order.index(finding.code))
    found = {finding.code for finding in in_order}

    left_out: set[str] = set()
    for cause, effect in _ONLY_TO_EXPLAIN.items():
        if effect not in found:
            left_out.add(cause)
    for cause in found - left_out:
        left_out.update(_EXPLAINS_AWAY.get(cause, ()))
    return [finding for finding in in_order if finding.code not in left_out]
