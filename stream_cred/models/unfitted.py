"""A stand-in for a model, under which a log is read before the model is fitted to it."""

from typing import Any, Literal

from stream_cred.jit import Array, Floats, kernel
from stream_cred.models import MODELS
from stream_cred.models.base import Model, Recursion


@kernel
def _fold(parameters: Floats, states: Floats, events: Array, dated: bool) -> float:
    return 0.0


class Unfitted(Model):
    """Folds nothing, and refuses the events that the model is sure to refuse."""

    model: Literal["unfitted"] = "unfitted"
    name: str
    fixed: dict[str, Any]

    def _recursion(self) -> Recursion:
        blank = Recursion(self._pack(), (0.0,), _fold, _read)
        like = MODELS[self.name]._screening({**self.fixed, "target": self.target})
        if like is None:
            return blank
        own = like._recursion()
        return blank._replace(parameters=own.parameters, screen=own.screen, refusals=own.refusals)


def _read(*_: Any) -> None:
    raise AssertionError("a model has no premiums until it is fitted")
