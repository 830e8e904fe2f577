"""Fold a ledger of events under a model, and quote premiums from the result."""
