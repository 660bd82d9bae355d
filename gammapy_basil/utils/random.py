"""One reading of ``random_state`` for the whole package."""

import numpy as np

from .types import Seed


def generator(random_state: Seed) -> np.random.Generator:
    """Return a generator for anything that SciPy or Gammapy take as ``random_state``."""
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31, size=4))
    if not isinstance(random_state, str):
        return np.random.default_rng(random_state)
    if random_state == "random-seed":
        return np.random.default_rng()
    if random_state == "global-rng":
        return np.random.default_rng(np.random.randint(2**31, size=4))
    raise ValueError(
        f"random_state={random_state!r} is not understood. Give an integer, a NumPy generator, "
        "'random-seed' or 'global-rng'."
    )
