"""The command `stream-cred set-model`."""

from pathlib import Path
from typing import Annotated

import typer

from stream_cred.cli.options import Store, TariffFile


def set_model(
    store: Store,
    model: Annotated[Path, typer.Option(metavar="FILE", help="The new model file.")],
    tariff: TariffFile = None,
) -> None:
    """Put another model in force in a store. Earlier ones stay on record."""
    from stream_cred.cli import model_options, summary
    from stream_cred.engine.journaled_book import JournaledBook

    new_model = model_options.load_priced(model, tariff)
    with JournaledBook.open(store) as journaled:
        journaled.set_model(new_model)
        print(new_model)
        print(summary.describe_changes(journaled.book.models))
