"""From a message's bytes to an event, and from a quote to bytes."""
