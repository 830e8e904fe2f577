"""The Kafka worker, the two ways in which it keeps its state, and the publisher."""
