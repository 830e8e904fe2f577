"""A ledger read through one model: source → claim steps → states → price → quote."""
