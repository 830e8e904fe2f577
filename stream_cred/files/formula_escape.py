"""Text that a spreadsheet would run as a formula is written behind an apostrophe."""

import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.events.times import PLAIN_NUMBER

# Text that already has apostrophes before a formula gains one more, so that unescaping is exact.
_FORMULA = r"'*[=+\-@\t\r]"


def escape_formulas(column: pa.Array) -> pa.Array:
    starts_as_formula = pc.match_substring_regex(column, f"^{_FORMULA}")
    if not pc.any(starts_as_formula).as_py():
        return column
    is_formula = pc.and_not(starts_as_formula, pc.match_substring_regex(column, PLAIN_NUMBER))
    return pc.if_else(is_formula, pc.utf8_replace_slice(column, 0, 0, "'"), column)


def unescape_formulas(column: pa.Array) -> pa.Array:
    is_escaped = pc.match_substring_regex(column, f"^'{_FORMULA}")
    return pc.if_else(is_escaped, pc.binary_replace_slice(column, 0, 1, ""), column)
