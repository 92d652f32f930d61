"""Copying an input that is not keyed by stream to a topic that is."""
