"""The client interface on confluent-kafka, which is the `fast` extra."""
