"""The ledger on disk: the `Journal` protocol and its SQLite form."""
