"""Limits on dark matter."""
