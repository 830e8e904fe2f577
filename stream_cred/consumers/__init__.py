"""Run the engine on Kafka or on Spark."""
