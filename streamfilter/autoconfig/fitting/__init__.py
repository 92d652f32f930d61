"""Choosing and fitting the model for one quantity."""
