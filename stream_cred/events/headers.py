"""Describe a source's header, for an error about its columns."""

import re
from collections.abc import Sequence

from stream_cred.errors import quoted
from stream_cred.hints import Hint, Option

_MOST_LISTED = 40  # columns in a message
# A header that came as one column was split wrongly, if it holds either of these.
_OTHER_SEPARATOR = re.compile(r"[;\t|]")
_PADDING = re.compile(r"\S +\S.* \S|\S  +\S")  # three words, or two with a wide gap


def describe_header(source: str, header: Sequence[str]) -> str:
    if not header:
        return f"There are no columns in {source}."
    if len(header) == 1 and _OTHER_SEPARATOR.search(header[0]):
        advice = Hint(": name its separator with {}", Option("delimiter"))
        return f"The header of {source} is {quoted(header[0])}{advice}."
    if len(header) == 1 and _PADDING.search(header[0]):
        advice = Hint(" If single spaces part its columns, give {}.", Option("delimiter", " "))
        return (
            f"{source} looks like text of fixed width: its header is {quoted(header[0])}. "
            f"Export it as CSV.{advice}"
        )
    listed = ", ".join(map(quoted, header[:_MOST_LISTED]))
    if len(header) > _MOST_LISTED:
        listed += f" and {len(header) - _MOST_LISTED} more"
    return f"The columns of {source} are {listed}."
