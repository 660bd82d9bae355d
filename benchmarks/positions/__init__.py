"""Positions, sizes and neighbours."""
