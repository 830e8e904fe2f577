"""The id index, the ledger of accepted events, and the state table."""
