"""Datasets that keep their events, and the way from those events to a likelihood.

dataset → `run.Run` → `cells.Cells` → `groups.Pool` → `scoring.Stratum` → ``stats``
"""
