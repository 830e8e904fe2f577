"""Messages name the commands' options. For a caller in Python, these become keywords."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from stream_cred.errors import InputError, wording
from stream_cred.events.naming import FIELDS, option
from stream_cred.hints import Call, worded_for

_FIELDS = {option(name): name for name in FIELDS}
_SWITCHES = {
    "--payments": "payments=True",
    "--until-exclusive": "until_exclusive=True",
    "--day-first": "day_first=True",
    "--month-first": "day_first=False",
}
_STAND_INS = ("COLUMN", "FILE", "NAME", "MONTH", "COLUMN=VALUE")
# What follows an option is its value, unless it is a plain word in the middle of a sentence.
_VALUE = (
    r"'[^']*'|[.,](?= |$)|auto\b|(?![a-z]+[.,;:]?(?:\s|$)|\()[^\s\"]*[^\s.,;:\"]"
    r"|(?!and |or )[a-z]+(?=:| --|\n|$)"
)
_OPTION = re.compile(rf'"[^"\n]*"|(?<![^\s(])(--[a-z]+(?:-[a-z]+)*)(?: (?!--)({_VALUE}))?')


def _as_keyword(found: re.Match[str]) -> str:
    flag, value = found.groups()
    if flag is None:  # the user's own text, in quotes
        return found[0]
    if flag in _SWITCHES:
        return found[0].replace(flag, _SWITCHES[flag], 1)
    if flag == "--set":
        return value or "A keyword"
    if value is None or value in _STAND_INS:
        shown = "..."
    elif re.fullmatch(r"[\d.,]*\d", value):
        shown = f"[{value}]" if "," in value else value
    else:
        shown = '"' + value.strip("'") + '"'
    if flag in _FIELDS:
        return f'columns={{"{_FIELDS[flag]}": {shown}}}'
    name = "factors" if flag == "--factor" else flag[2:].replace("-", "_")
    return f"the argument {name}" if shown == "..." else f"{name}={shown}"


def in_keywords(message: str) -> str:
    return _OPTION.sub(_as_keyword, message)


@contextmanager
def speaking_of_keywords(*keywords: str) -> Iterator[None]:
    """For the errors and warnings of a public function."""
    token = wording.set(in_keywords)
    try:
        with worded_for(Call(keywords)):
            yield
    except InputError as error:
        error.args = (in_keywords(str(error)),)
        raise
    finally:
        wording.reset(token)
