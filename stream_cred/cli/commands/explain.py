"""The command `stream-cred explain`."""

from stream_cred.cli.options import Contract, Out, Per, Store
from stream_cred.errors import InputError, quoted


def explain(store: Store, contract: Contract, out: Out = None, per: Per = None) -> None:
    """Show each event of a contract, with its gain and the premium before and after it."""
    from stream_cred.cli import log_options, summary
    from stream_cred.cli.steps import describe_steps
    from stream_cred.engine.excerpt import open_excerpt
    from stream_cred.engine.readable import Readable
    from stream_cred.files.output import write_table
    from stream_cred.projection.past import NOW

    log_options.check_outputs([out], [store])
    with open_excerpt(store, [contract]) as journaled:
        book = journaled.book
        steps = journaled.explain(contract)
        quote = journaled.premiums(contracts=[contract])
        readable = Readable.of(book, NOW, quote, per)
    if not len(steps):
        raise InputError(f"{store} has no event of contract {quoted(contract)}. Check the id.")
    if out:
        write_table(steps, out)
        return

    print(book.model._text(readable.per))
    print(summary.describe_changes(book.models))
    if readable.unit:
        print(readable.unit)
    steps = readable.scaled(steps, ["premium_before", "premium_after"])
    for table in describe_steps(steps, book.model):
        print(f"\n{table}")
    print(f"\n{summary.describe_premiums(quote, readable)}")
