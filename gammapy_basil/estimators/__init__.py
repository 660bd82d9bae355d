"""Flux points and light curves, and the estimators that make them."""
