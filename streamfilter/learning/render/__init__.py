"""The text, plots and HTML that `fit` and `check` write."""
