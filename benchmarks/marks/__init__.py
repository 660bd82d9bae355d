"""The energy, gammaness, and LST-1's pipeline."""
