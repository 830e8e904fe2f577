"""The command `stream-cred serve`."""

from pathlib import Path
from typing import Annotated

import typer

from stream_cred.cli.options import TariffFile
from stream_cred.cli.terminal import logging_to_terminal
from stream_cred.errors import InputError
from stream_cred.system.extras import require


def serve(
    store: Annotated[Path, typer.Option(metavar="FILE", help="The store; a model makes it.")],
    model: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The model file; a store has its own.")
    ] = None,
    tariff: TariffFile = None,
    listen: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="Beyond loopback, set STREAM_CRED_TOKEN.")
    ] = "127.0.0.1:8000",
    readonly: Annotated[
        bool, typer.Option("--readonly", help="Follow a store that another process writes.")
    ] = False,
    valued_at: Annotated[
        str | None, typer.Option(metavar="today", help="Take the events as complete up to now.")
    ] = None,
) -> None:
    """Serve a store's premiums over HTTP, with a page that shows them move."""
    require("serve", "The service", "fastapi", "uvicorn", "httptools")
    from stream_cred.cli.model_options import load_priced
    from stream_cred.service import server

    if tariff and model is None:
        raise InputError("--tariff goes with --model FILE. A store has its own of both.")
    priced = load_priced(model, tariff) if model else None
    with logging_to_terminal():
        server.serve(store, priced, listen, readonly, valued_at)
