"""From simulated DL2 events through lstchain to a flux."""
