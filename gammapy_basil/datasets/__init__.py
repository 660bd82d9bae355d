"""The dataset that keeps its events: its stacks, files, simulation and fit statistic."""
