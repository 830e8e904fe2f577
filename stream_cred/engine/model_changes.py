"""The record of which model was in force when, and how two models are compared."""

import json
from pathlib import Path
from typing import NamedTuple

from stream_cred.errors import InputError
from stream_cred.models.base import Model
from stream_cred.models.registry import build_model
from stream_cred.store.journal import StoredModel

_NO_EFFECT = {"evidence", "time_kind"}  # the keys that change no premium


class ModelChange(NamedTuple):
    accepted_at: int  # microseconds since 1970
    model: Model


def difference(stored: Model, given: Model) -> str | None:
    """Words for one difference that could change a premium, or None if there is none."""
    old = stored.model_dump(exclude=_NO_EFFECT)
    new = given.model_dump(exclude=_NO_EFFECT)
    if old.pop("tariff") != new.pop("tariff"):
        return "its tariff is another"
    for key in old | new:
        if old.get(key) != new.get(key):
            return f'its "{key}" is {old.get(key)}, not {new.get(key)}'
    return None


def check_same(path: Path, stored: Model, given: Model) -> None:
    found = difference(stored, given)
    if found:
        raise InputError(
            f"{path} has a different model: {found}. Leave the model out to use the stored one, "
            "or change that with set_model (the command is stream-cred set-model)."
        )


def to_stored(change: ModelChange) -> StoredModel:
    return StoredModel(change.accepted_at, change.model._to_json())


def from_stored(stored: StoredModel) -> ModelChange:
    return ModelChange(stored.accepted_at, build_model(json.loads(stored.text)))
