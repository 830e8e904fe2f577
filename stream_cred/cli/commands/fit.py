"""The command `stream-cred fit`."""

from pathlib import Path
from typing import Annotated

import typer

from stream_cred.cli.options import AsOf, BookOptions, ModelOptions, Per, with_groups
from stream_cred.cli.terminal import say
from stream_cred.errors import InputError


@with_groups
def fit(
    source: BookOptions,
    choice: ModelOptions,
    as_of: AsOf = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE|-", help="Write the model file; - for here.")
    ] = None,
    store: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Fit to a store's events, in place of logs.")
    ] = None,
    per: Per = None,
) -> None:
    """Estimate a model's structure parameters from claim logs, and show the evidence."""
    from stream_cred.cli import log_options, model_options, replay_logs, summary
    from stream_cred.engine.journaled_book import JournaledBook
    from stream_cred.fitting.refit import fit_store

    _check_options(source, choice, store)
    log_options.check_outputs([source.rejects], [*source.logs, store, choice.tariff], [out])
    cut = log_options.cut(as_of, source)
    if store:
        with JournaledBook.open(store, readonly=True) as journaled:
            card = model_options.rate_card(choice)
            settings = model_options.fit_settings(choice)
            model = fit_store(journaled, choice.model, settings, cut, card)
        account = f"Fitted to {store}, which is unchanged. stream-cred set-model puts it in force."
    else:
        with replay_logs.replayed(source, choice, cut) as (journaled, intake):
            model = journaled.book.model
            account = summary.describe_intake(intake, source.rejects)
            if not choice.model:
                account += summary.suggest_best(journaled.book)

    if out == Path("-"):
        print(model._to_json())
        say(account)
        return
    if out:
        model.save(out)
    print(model._text(per), summary.describe_evidence(model), account, sep="\n\n")


def _check_options(source: BookOptions, choice: ModelOptions, store: Path | None) -> None:
    from stream_cred.cli import model_options
    from stream_cred.models.registry import MODELS

    if bool(source.logs) == bool(store):
        raise InputError("Give fit one or more logs, or --store FILE, and not both.")
    # With a store, --time-format still says how --as-of is written.
    if store and source != BookOptions(logs=source.logs, time_format=source.time_format):
        raise InputError("The column options and --rejects are for logs. Leave them out here.")
    if model_options.names_a_file(choice):
        raise InputError(
            f"fit needs a name for --model, one of {', '.join(MODELS)}. "
            "A model file is already fitted."
        )
