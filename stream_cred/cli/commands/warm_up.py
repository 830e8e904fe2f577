"""The command `stream-cred warm-up`."""

from pathlib import Path
from typing import Annotated

import typer

from stream_cred.cli.terminal import say


def warm_up(
    model: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Compile for this model alone.")
    ] = None,
) -> None:
    """Compile the kernels that an engine or a consumer needs, as when building an image."""
    from stream_cred import warming
    from stream_cred.models.registry import load_model

    warming.warm_up(load_model(model) if model else None)
    say("The kernels are compiled.")
