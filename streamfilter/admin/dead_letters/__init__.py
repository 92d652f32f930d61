"""Listing the dead letters, and sending them to the input again."""
