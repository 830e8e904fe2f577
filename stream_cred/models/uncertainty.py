"""What a model's standard errors allow for its parameters' having been fitted."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

_Size = Annotated[float, Field(ge=0, le=1e150, strict=True)]


class Uncertainty(BaseModel):
    """With e the error that takes the parameters as known, and Z the credibility,

        std_error² = (factor · e)² + ((1 - Z) · collective)² + shared²

    If they are `relative`, `collective` and `shared` are shares of the premium.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    factor: _Size = 1.0
    collective: _Size = 0.0
    shared: _Size = 0.0
    relative: bool = False
