"""The studies of D'Amico et al. (2021), redrawn by `python -m benchmarks.paper`."""
