"""Refuse a log that lacks a field which its model reads."""

from stream_cred.errors import InputError
from stream_cred.events.record import TARGETS, Target
from stream_cred.hints import COLUMN, Column, Hint
from stream_cred.models.base import Model, fields_read
from stream_cred.models.request import FitRequest


def check_fields(model: Model, log_fields: set[str]) -> None:
    if model.valuation:
        _check_times(log_fields)
    _check_numbers(type(model), model.target, log_fields)


def check_fields_for_fit(request: FitRequest, log_fields: set[str]) -> None:
    if request.valuation:
        _check_times(log_fields)
    _check_numbers(request.kind, request.target, log_fields)


def _check_times(log_fields: set[str]) -> None:
    if "time" not in log_fields:
        advice = Hint(
            "Name their column with {}, or leave the valuation out.",
            Column("time", COLUMN),
            otherwise="Leave the valuation out.",
        )
        raise InputError(f"A valuation needs a book of dates, and the log has no times. {advice}")


def _check_numbers(kind: type[Model], target: Target, log_fields: set[str]) -> None:
    missing = fields_read(kind, target) - log_fields
    if not missing:
        return
    field = min(missing)
    total, weight = TARGETS[target]
    advice = Hint(
        "Name its column with {}, add the file that has it, or use a model with another target.",
        Column(field, COLUMN),
        otherwise="Add the file that has it, or use a model with another target.",
    )
    raise InputError(
        f'The target "{target}" is {total} per unit of {weight}, and the log has no {field}. '
        f"{advice}"
    )
