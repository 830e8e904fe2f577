"""Text that a spreadsheet would run as a formula is written behind an apostrophe."""

import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.events.times import PLAIN_NUMBER

_FORMULA = r"'*[=+\-@\t\r]"  # with any apostrophes of its own, so that unescaping is exact


def escape_formulas(column: pa.Array) -> pa.Array:
    risky = pc.match_substring_regex(column, f"^{_FORMULA}")
    if not pc.any(risky).as_py():
        return column
    risky = pc.and_not(risky, pc.match_substring_regex(column, PLAIN_NUMBER))
    return pc.if_else(risky, pc.utf8_replace_slice(column, 0, 0, "'"), column)


def unescape_formulas(column: pa.Array) -> pa.Array:
    escaped = pc.match_substring_regex(column, f"^'{_FORMULA}")
    return pc.if_else(escaped, pc.binary_replace_slice(column, 0, 1, ""), column)
