"""`streamfilter init`: from a sample of a feed to a fitted config."""

from streamfilter.autoconfig.propose import Overrides, propose

__all__ = ["Overrides", "propose"]
