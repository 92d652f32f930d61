"""The Kafka driver. `daemon.run_daemon` is the way in."""
