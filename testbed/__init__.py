"""Simulated and real observations with a known truth, for the tests and the benchmarks."""
