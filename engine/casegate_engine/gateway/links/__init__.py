"""The two ways to reach a desk: through Kafka, or in this process."""
