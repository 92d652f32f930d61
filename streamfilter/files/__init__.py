"""Readings from files and pipes, and state in SQLite."""

from streamfilter.files.reader import read_batches
from streamfilter.files.stderr import Report

__all__ = ["Report", "read_batches"]
