"""The command `stream-cred erase`."""

from stream_cred.cli.options import Contract, Store
from stream_cred.errors import InputError, counted, quoted


def erase(store: Store, contract: Contract) -> None:
    """Remove a contract's events from a store's bytes, for good."""
    from stream_cred.engine.journaled_book import JournaledBook

    with JournaledBook.open(store) as journaled:
        count = journaled.erase(contract)
        journaled.finish_erasure()
    if not count:
        raise InputError(
            f"{store} has no event of contract {quoted(contract)}. "
            "If it was erased before, nothing of it is left. Otherwise, check the id."
        )
    print(f"Erased {counted(count, 'event')} of contract {quoted(contract)} from {store}.")
