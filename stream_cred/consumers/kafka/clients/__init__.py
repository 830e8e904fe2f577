"""One interface, `protocol.py`, over two Kafka libraries."""
