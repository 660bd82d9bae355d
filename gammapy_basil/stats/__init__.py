"""The paper's statistics on plain arrays: NumPy and SciPy only, and no units."""
