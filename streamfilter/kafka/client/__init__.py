"""The Kafka client, and the only importer of aiokafka."""
