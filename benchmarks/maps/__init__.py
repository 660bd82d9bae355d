"""Sky maps, and finding a source."""
