"""Flares, lags and Bayesian blocks."""
