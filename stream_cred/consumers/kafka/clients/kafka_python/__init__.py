"""The client interface on kafka-python, with a guard against each way it can lose a message."""
