"""Datasets that keep their events, and the way from those events to a measurement.

A `core.BasilDataset` holds a `run_set.RunSet`. `cells` says what each run expects of a source, and
`measure` joins all runs into the record that the package ``inference`` takes.
"""
