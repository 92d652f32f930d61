"""`streamfilter init`: from a sample of a feed to a fitted config."""

from streamfilter.autoconfig.propose import Overrides, propose_for_file, propose_for_topic

__all__ = ["Overrides", "propose_for_file", "propose_for_topic"]
