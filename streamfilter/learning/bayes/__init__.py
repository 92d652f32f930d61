"""Bayesian estimation by Markov chain Monte Carlo."""
