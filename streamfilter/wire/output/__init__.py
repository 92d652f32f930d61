"""Encoding: from posteriors to messages."""
