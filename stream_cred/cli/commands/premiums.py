"""The command `stream-cred premiums`."""

from typing import Annotated

import typer

from stream_cred.cli.options import AsOf, Groups, Out, Per, Store, ValuedAt


def premiums(
    store: Store,
    contracts: Annotated[
        list[str] | None, typer.Argument(metavar="CONTRACT", help="Quote these alone.")
    ] = None,
    as_of: AsOf = None,
    known_at: Annotated[
        str | None, typer.Option(metavar="TIME", help="Use only what the store held at this time.")
    ] = None,
    out: Out = None,
    groups: Groups = False,
    valued_at: ValuedAt = None,
    per: Per = None,
) -> None:
    """Show the premiums in a store, now or at another time."""
    from stream_cred.cli import log_options, summary
    from stream_cred.engine.excerpt import open_excerpt
    from stream_cred.engine.journaled_book import JournaledBook
    from stream_cred.engine.readable import Readable
    from stream_cred.files.output import write_table

    log_options.check_outputs([out], [store])
    # Groups need every contract, and a look at the past is checked against the whole book.
    needs_whole_book = groups or as_of or known_at or valued_at
    if contracts and not needs_whole_book:
        journaled = open_excerpt(store, contracts)
    else:
        journaled = JournaledBook.open(store, readonly=True)

    with journaled:
        if groups:
            table = journaled.group_premiums(as_of, known_at, valued_at)
        else:
            table = journaled.premiums(as_of, known_at, contracts or None, valued_at)
        model = journaled.book.model_at(journaled.moment(known_at))
        if not out:
            past = journaled.past(as_of, known_at, valued_at)
            readable = Readable.of(journaled.book, past, table, per)

    if out:
        write_table(table, out)
    else:
        print(model._text(readable.per), end="\n\n")
        print(summary.describe_premiums(table, readable, whole=bool(contracts)))
