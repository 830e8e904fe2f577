"""The command `stream-cred replay`."""

from pathlib import Path
from typing import Annotated

import typer

from stream_cred.cli.options import AsOf, BookOptions, Groups, ModelOptions, Out, Per, with_groups
from stream_cred.cli.terminal import say
from stream_cred.errors import InputError


@with_groups
def replay(
    source: BookOptions,
    choice: ModelOptions,
    as_of: AsOf = None,
    out: Out = None,
    groups: Groups = False,
    per: Per = None,
    store: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Add the events to this store, or make it.")
    ] = None,
    append: Annotated[
        bool, typer.Option("--append", help="A file that the store knows now holds other rows.")
    ] = False,
    no_history: Annotated[
        bool, typer.Option("--no-history", help="Keep no events in memory; needs a model file.")
    ] = False,
) -> None:
    """Replay claim logs into a premium for each contract."""
    from stream_cred.cli import log_options, replay_logs, summary
    from stream_cred.engine.readable import Readable
    from stream_cred.files.output import write_table

    if no_history:
        _check_without_history(choice, store, as_of)
    if append and not store:
        raise InputError("--append adds to a store, so it needs --store FILE.")
    model_file = None if choice.model is None else Path(choice.model)
    inputs = [*source.logs, store, choice.tariff, model_file]
    log_options.check_outputs([out, source.rejects], inputs)
    cut = log_options.cut(as_of, source)

    history = None  # then the events are kept only if the model needs them
    if no_history:
        history = False
    elif store or as_of or choice.valued_at:
        history = True

    with replay_logs.replayed(source, choice, cut, store, append, history) as (journaled, intake):
        model = journaled.book.model
        if groups:
            table = journaled.group_premiums(cut, valued_at=choice.valued_at)
        else:
            table = journaled.premiums(cut, valued_at=choice.valued_at)
        account = summary.describe_intake(intake, source.rejects)
        if not (choice.model or store):
            account += summary.suggest_best(journaled.book)
        if not out:
            past = journaled.past(cut, None, choice.valued_at)
            readable = Readable.of(journaled.book, past, table, per)

    if out:
        write_table(table, out)
        say(account)
    else:
        premiums = summary.describe_premiums(table, readable)
        print(model._text(readable.per), premiums, account, sep="\n\n")


def _check_without_history(choice: ModelOptions, store: Path | None, as_of: str | None) -> None:
    """Refuse the options that need the events which --no-history drops."""
    from stream_cred.cli import model_options

    values = {"--store": store, "--as-of": as_of, "--valued-at": choice.valued_at}
    for flag, value in values.items():
        if value:
            raise InputError(f"{flag} needs what --no-history gives up.")
    if choice.model in (None, *model_options.NAMES):
        raise InputError(
            "A fit needs every event, and --no-history keeps none. "
            "Write a model file with stream-cred fit, and give that to --model."
        )
