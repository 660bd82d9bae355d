"""Simulated measurements, observations and studies."""
