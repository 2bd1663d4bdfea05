"""The real partition, journal and intake, against a simulated Kafka and clock, with faults."""
