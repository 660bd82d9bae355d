"""The long statistical studies, as tests that fail on a missed bound."""
