"""The models that a backtest scores, and among which `best` chooses."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from stream_cred.models.base import Model
from stream_cred.models.registry import DEFAULT_MODEL, MODELS
from stream_cred.models.request import BEST

# The two ends of credibility: one rate for all, and each contract's own mean.
COLLECTIVE = "collective"
OWN_EXPERIENCE = "own-experience"


class Candidate(NamedTuple):
    """A model to fit, with the values that are fixed; or a `model` to use as it is."""

    label: str
    name: str
    fixed: Mapping[str, Any] = {}
    model: Model | None = None

    @classmethod
    def of(cls, name: str, fixed: Mapping[str, Any] = {}) -> "Candidate":
        settings = [f"{key}={value}" for key, value in fixed.items()]
        return cls(" ".join([name, *settings]), name, fixed)

    @classmethod
    def ready_made(cls, label: str, model: Model) -> "Candidate":
        return cls(label, model.model, model=model)


STANDARD = Candidate.of(DEFAULT_MODEL)
FAVOURITE = Candidate.of("dynamic")  # `best` keeps it unless another is clearly better


def put_forward(target: str) -> Iterator[Candidate]:
    """What the models put forward for this target. Those that do not suit a log drop out when
    fitted. Models for every target come before specialists.
    """
    names = sorted(MODELS, key=lambda name: -len(MODELS[name]._CANDIDATES))
    for name in names:
        for fixed in MODELS[name]._CANDIDATES.get(target, ()):
            yield Candidate.of(name, fixed)


def everyone(target: str) -> list[Candidate]:
    """What a backtest scores when it is given no models."""
    never_chosen = [Candidate.of(name) for name, kind in MODELS.items() if not kind._CANDIDATES]
    return [Candidate.of(OWN_EXPERIENCE), *put_forward(target), *never_chosen, Candidate.of(BEST)]
