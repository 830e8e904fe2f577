"""The model that the options name: one in a file, or a request to fit one."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from stream_cred.cli.options import FitOptions, ModelOptions
from stream_cred.cli.terminal import say
from stream_cred.engine.model_changes import check_same
from stream_cred.errors import InputError, quoted
from stream_cred.events.calendar import calendar_of
from stream_cred.models.base import CALENDAR, COMMON, Model
from stream_cred.models.registry import MODELS, load_model
from stream_cred.models.request import BEST
from stream_cred.rate_card.card import RateCard, load_rate_card
from stream_cred.valuation.request import AUTO

NAMES = (*MODELS, BEST)  # any other value of --model is a file


def names_a_file(choice: ModelOptions) -> bool:
    return choice.model not in (None, *NAMES)


def rate_card(choice: FitOptions) -> RateCard | None:
    """The rate card of --tariff."""
    return load_rate_card(choice.tariff) if choice.tariff else None


# Settings.


def read_settings(options: FitOptions) -> dict[str, Any]:
    """The options that a model file could hold, each under its key there."""
    settings: dict[str, Any] = {}
    for key in COMMON:
        if getattr(options, key) is not None:
            settings[key] = getattr(options, key)
    if options.development is not None:
        settings["development"] = _read_value(options.development)
    if options.trend is not None:
        settings["trend"] = _read_value(options.trend)
    for setting in options.settings or ():
        key, value = _read_setting(setting)
        if key in settings:
            raise InputError(f'"{key}" is set twice. Give it once.')
        settings[key] = value
    return settings


def fit_settings(options: FitOptions) -> dict[str, Any]:
    """The settings of a fit. It takes --valued-at too, which is no key of a model."""
    settings = read_settings(options)
    if options.valued_at is not None:
        settings["valued_at"] = options.valued_at
    return settings


def _read_setting(setting: str) -> tuple[str, Any]:
    """The key and the value of one --set."""
    key, _, text = (part.strip() for part in setting.partition("="))
    if not (key and text):
        raise InputError(f"--set {quoted(setting)} must be KEY=VALUE, as in --set cap=auto.")
    return key.replace("-", "_"), _read_value(text)


def _read_value(text: str) -> Any:
    """JSON, a number, numbers with commas between them, or else the text itself."""
    with suppress(ValueError, RecursionError):
        return json.loads(text)
    with suppress(ValueError):
        return float(text)
    with suppress(ValueError):
        return [float(part) for part in text.split(",")]
    return text


# Model files.


def load_priced(model: Path | str, tariff: Path | None) -> Model:
    """The model in a file, under the tariff in another if that is given."""
    loaded = load_model(model)
    return loaded.with_tariff(load_rate_card(tariff)) if tariff else loaded


def load_with_calendar(path: str, tariff: Path | None, choice: FitOptions) -> Model:
    """The calendar is the book's, so the options may give it to a model file that has none."""
    model = load_priced(path, tariff)
    settings = read_settings(choice)
    calendar_of(settings)  # which refuses a wrong month or zone
    lent = {key: settings[key] for key in CALENDAR if key in settings and not getattr(model, key)}
    return model._with(**lent) if lent else model


def model_in_file(choice: ModelOptions) -> Model:
    """The model in the file of --model. The other options may repeat what it has, and no more."""
    path = str(choice.model)
    if not Path(path).exists():
        raise InputError(
            f"--model {path} is neither a file nor a model. The models are {', '.join(MODELS)}."
        )
    model = load_with_calendar(path, choice.tariff, choice)
    key = _first_difference(model, read_settings(choice))
    if key:
        raise InputError(
            f'{path} is used as it is, so its "{key}" cannot be changed here. '
            "Edit the file, or give --model a name to fit."
        )
    return model


def check_choice(store: Path, stored: Model, choice: ModelOptions) -> None:
    """A store keeps its model. The options that made it may be repeated, but not changed."""
    if names_a_file(choice):
        check_same(store, stored, model_in_file(choice))
        return
    if choice.tariff:
        check_same(store, stored, stored.with_tariff(load_rate_card(choice.tariff)))

    name = choice.model or stored.model
    if name == BEST and "chosen" in (stored.evidence or {}):
        name = stored.model
    settings = {"model": name, **read_settings(choice)}
    if stored.evidence:  # whatever a fit chose, "auto" could have asked for it
        settings = {key: value for key, value in settings.items() if value != AUTO}
    key = _first_difference(stored, settings)
    if key:
        raise InputError(
            f'The model in {store} does not have "{key}" {quoted(settings[key])}. Leave the option '
            "out to use that model, or change it with stream-cred fit --store and set-model."
        )
    if choice.model or choice.settings or choice.development or choice.trend:
        say(f"{store} keeps its model, which is not fitted again.")


def _first_difference(model: Model, settings: dict[str, Any]) -> str | None:
    """The key of the first setting that could not have given this model."""
    evidence = model.evidence or {}
    values = evidence | evidence.get("adjustments", {}) | json.loads(model._to_json())
    if model.valuation:
        for key, value in dict(values["valuation"]).items():
            values[key] = value
            values[f"valuation.{key}"] = value
    for key, value in settings.items():
        if values.get(key) != value:
            return key
    return None
