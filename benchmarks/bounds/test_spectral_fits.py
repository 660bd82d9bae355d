"""The bias and the errors of spectral fits."""

import numpy as np

from testbed.closures import fit_offsets


def test_fits_are_unbiased_with_right_errors():
    pulls = np.divide(*fit_offsets(size=60, runs=10, seed=1))
    assert (np.abs(pulls.mean(axis=0)) < 3 / np.sqrt(60)).all()
    assert (np.abs(pulls.std(axis=0) - 1) < 3 / np.sqrt(120)).all()
