"""Plots: arrays in, axes out."""
