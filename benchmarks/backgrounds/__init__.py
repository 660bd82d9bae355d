"""The background's model, its slope and α."""
