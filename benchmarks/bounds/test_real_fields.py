"""Real H.E.S.S. fields without a source."""

import numpy as np
import pytest
from scipy import stats

from testbed import real_data


@pytest.mark.filterwarnings("ignore:The signal's shape:gammapy_basil.BasilWarning")
def test_empty_fields_show_no_more_sources_than_chance(gammapy_data):
    ts = real_data.empty_field_ts(positions=3)
    assert ts.size > 350
    for sigma in (2, 3):
        low, high = stats.binom.interval(0.99, ts.size, stats.norm.sf(sigma))
        assert low <= np.sum(ts > sigma**2) <= high
