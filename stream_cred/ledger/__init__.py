"""The accepted events in memory, with their ids, revisions and order."""
