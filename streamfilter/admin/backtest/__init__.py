"""`backtest`: what a config would have raised."""
