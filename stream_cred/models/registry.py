"""The models by name, and how a model file is read."""

import json
from os import PathLike
from pathlib import Path
from typing import Any

from stream_cred.errors import InputError, quoted
from stream_cred.events.event import MAX_LINE_BYTES
from stream_cred.events.json_objects import read_object
from stream_cred.models.base import Model

MODELS: dict[str, type[Model]] = {}  # filled by this package's __init__.py
DEFAULT_MODEL = "buhlmann-straub"


def register(kind: type[Model]) -> None:
    """Make a model known by its name to model files, fits and commands."""
    MODELS[kind.model_fields["model"].default] = kind


def load_model(path: str | PathLike[str]) -> Model:
    """Read a model file.

    Parameters
    ----------
    path
        A JSON file, as `Model.save` and `stream-cred fit` write it.

    Returns
    -------
    Model
        Of the class that the file's key `"model"` names.

    Raises
    ------
    InputError
        If the file cannot be read, or a key is unknown, missing or out of range.

    Examples
    --------
    >>> sc.load_model("examples/sequential.json").model
    'sequential'
    """
    try:
        with Path(path).open("rb") as file:
            content = file.read(MAX_LINE_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read the model file {path}: {error.strerror}.") from None
    try:
        text = content.decode(json.detect_encoding(content), errors="replace")
        return build_model(read_object(text.encode(), unique_keys=True))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except ValueError as error:
        raise InputError(f"{path} is not a model file: it {error}.") from None


def build_model(parameters: dict[str, Any]) -> Model:
    """The model that a model file's keys describe."""
    version = parameters.get("version", 1)
    name = parameters.get("model")
    if version != 1:
        raise InputError(
            f"the model file has version {quoted(version)}, and this release reads version 1. "
            "Upgrade stream-cred."
        )
    if not isinstance(name, str) or name not in MODELS:
        found = "missing" if name is None else quoted(name)
        raise InputError(f'"model" is {found}. It must be one of {", ".join(MODELS)}.')
    return MODELS[name](**parameters)
