"""Residual diagnostics: whether a model fits its data."""
