"""The stored state of a stream: its record, format numbers and migrations."""
