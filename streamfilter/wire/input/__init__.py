"""Decoding: from messages to readings."""
