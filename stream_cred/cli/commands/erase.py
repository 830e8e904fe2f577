"""stream-cred erase"""

from stream_cred.cli.options import Contract, Store
from stream_cred.errors import InputError, counted


def erase(store: Store, contract: Contract) -> None:
    """Remove a contract's events from a store's bytes, for good."""
    from stream_cred.engine.engine import Engine
    from stream_cred.errors import quoted

    with Engine.open(store) as engine:
        count = engine.erase(contract)
    if not count:
        raise InputError(
            f"{store} has no event of contract {quoted(contract)}. "
            "If it was erased before, nothing of it is left. Otherwise, check the id."
        )
    print(f"Erased {counted(count, 'event')} of contract {quoted(contract)} from {store}.")
