"""The model that the options name."""

import json
from pathlib import Path
from typing import Any

from stream_cred.cli.options import FitOptions, ModelOptions
from stream_cred.cli.terminal import say
from stream_cred.engine.model_changes import check_same
from stream_cred.errors import InputError, quoted
from stream_cred.events.calendar import Calendar, calendar_of
from stream_cred.events.log import Log
from stream_cred.fitting.plan import check_fields, plan_fit
from stream_cred.models.base import CALENDAR, COMMON, Model
from stream_cred.models.registry import DEFAULT_MODEL, MODELS, load_model
from stream_cred.rate_card.card import RateCard, load_rate_card
from stream_cred.valuation.request import wants_valuation

NAMES = (*MODELS, "best")


def rate_card(choice: ModelOptions) -> RateCard | None:
    """That of --tariff, else that of the model file."""
    if choice.model not in (None, *NAMES):
        return _model_in_file(choice).tariff
    return load_rate_card(choice.tariff) if choice.tariff else None


def load_priced(model: Path | str, tariff: Path | None) -> Model:
    loaded = load_model(model)
    return loaded.with_tariff(load_rate_card(tariff)) if tariff else loaded


def with_calendar(model: Model, choice: FitOptions) -> Model:
    """The calendar is the book's, so the options may give it to a model file that has none."""
    settings = read_settings(choice)
    calendar_of(settings)
    lent = {k: settings[k] for k in CALENDAR if k in settings and not getattr(model, k)}
    return model._with(**lent) if lent else model


def calendar(choice: ModelOptions) -> Calendar:
    if choice.model not in (None, *NAMES):
        return _model_in_file(choice)._calendar
    return calendar_of(read_settings(choice))


def is_valued(choice: ModelOptions) -> bool:
    """Whether the model that the options name has a valuation, or is to be fitted with one."""
    if choice.model not in (None, *NAMES):
        return _model_in_file(choice).valuation is not None
    return wants_valuation(fit_settings(choice))


def fit_settings(options: FitOptions) -> dict[str, Any]:
    """A fit takes --valued-at too, which is no parameter of a model."""
    day = {} if options.valued_at is None else {"valued_at": options.valued_at}
    return read_settings(options) | day


def new_model(choice: ModelOptions, log: Log) -> Model:
    """The model in a file, or the plan of the one to fit."""
    name = choice.model or DEFAULT_MODEL
    if name not in NAMES:
        model = _model_in_file(choice)
        check_fields(model, log.fields)
        return model
    return plan_fit(name, fit_settings(choice), log.fields, rate_card(choice))


def _model_in_file(choice: ModelOptions) -> Model:
    name = str(choice.model)
    if not Path(name).exists():
        raise InputError(
            f"--model {name} is neither a file nor a model. The models are {', '.join(MODELS)}."
        )
    model = with_calendar(load_priced(name, choice.tariff), choice)
    for key in _differences(model, read_settings(choice)):
        raise InputError(
            f'{name} is used as it is, so its "{key}" cannot be changed here. '
            "Edit the file, or give --model a name to fit."
        )
    return model


def check_choice(store: Path, stored: Model, choice: ModelOptions) -> None:
    """A store keeps its model. The options that made it may be repeated, but not changed."""
    if choice.model not in (None, *NAMES):
        check_same(store, stored, _model_in_file(choice))
        return
    if choice.tariff:
        check_same(store, stored, stored.with_tariff(load_rate_card(choice.tariff)))
    chosen = choice.model == "best" and "chosen" in (stored.evidence or {})
    settings = {
        "model": stored.model if chosen else choice.model or stored.model,
        **read_settings(choice),
    }
    if stored.evidence:  # whatever a fit chose, "auto" could have asked for it
        settings = {key: value for key, value in settings.items() if value != "auto"}
    for key in _differences(stored, settings):
        raise InputError(
            f'The model in {store} does not have "{key}" {quoted(settings[key])}. Leave the option '
            "out to use that model, or change it with stream-cred fit --store and set-model."
        )
    if choice.model or choice.settings or choice.development or choice.trend:
        say(f"{store} keeps its model, which is not fitted again.")


def _differences(model: Model, settings: dict[str, Any]) -> list[str]:
    """The settings that could not have given this model."""
    evidence = model.evidence or {}
    own = evidence | evidence.get("adjustments", {}) | json.loads(model._to_json())
    for key, value in own.get("valuation", {}).items() if model.valuation else ():
        own |= {key: value, f"valuation.{key}": value}
    return [key for key, value in settings.items() if own.get(key) != value]


def read_settings(options: FitOptions) -> dict[str, Any]:
    given = ((key, getattr(options, key)) for key in COMMON)
    settings: dict[str, Any] = {key: value for key, value in given if value is not None}
    valuing = (("development", options.development), ("trend", options.trend))
    settings |= {key: _read_value(text) for key, text in valuing if text is not None}
    for setting in options.settings or ():
        key, equals, text = (part.strip() for part in setting.partition("="))
        if not (key and equals and text):
            raise InputError(f"--set {quoted(setting)} must be KEY=VALUE, as in --set cap=auto.")
        key = key.replace("-", "_")
        if key in settings:
            raise InputError(f'"{key}" is set twice. Give it once.')
        settings[key] = _read_value(text)
    return settings


def _read_value(text: str) -> Any:
    for read in (json.loads, float, lambda text: [float(part) for part in text.split(",")]):
        try:
            return read(text)
        except (ValueError, RecursionError):
            continue
    return text
