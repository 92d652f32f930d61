"""The mistakes in reading a file that a caller treats apart from the rest."""

from streamfilter.errors import UsageError


class NoSuchField(UsageError):
    """A file or a sample lacks a column or field that was asked for, or any that would serve."""


class NeedsSetting(UsageError):
    """Only a setting of `[input]` can settle how a file is to be read."""
