"""The bytes of Kafka's protocol that we read or write ourselves. Nothing here does I/O."""
