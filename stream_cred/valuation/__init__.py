"""What an event is worth on a given day."""
