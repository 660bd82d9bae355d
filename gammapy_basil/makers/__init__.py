"""From observations to datasets with events."""
