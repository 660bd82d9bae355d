"""Simulated measurements and observations."""
