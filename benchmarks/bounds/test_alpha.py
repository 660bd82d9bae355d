"""An uncertain alpha."""

from dataclasses import replace

import numpy as np
import pytest

from testbed.experiment import summarise
from tests.engine.test_closure import CASES, SIZE, is_at_chance


@pytest.mark.parametrize("case", [CASES[0], CASES[1]], ids=["1% at 1e5", "5% at 1e3"])
def test_an_alpha_drawn_from_its_error_is_covered_and_fakes_no_source(case):
    result = summarise(case.simulate(SIZE, 4))
    assert abs(result["bias"].value) < 3 * result["bias"].error
    assert abs(result["interval"].value - 0.683) < 3 * 0.47 / np.sqrt(SIZE)
    assert is_at_chance(replace(case, s=0).simulate(SIZE, 5))
