"""Events from Kafka: the worker, its two journals, and the publisher."""
