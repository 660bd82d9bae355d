"""A gammaness that depends on the direction, on a background that is uneven."""

import numpy as np
import pytest
from scipy import stats

from testbed import joint
from testbed.experiment import summarise
from testbed.populations import Population, flux_point, with_events
from tests.helpers import pulls
from tests.likelihoods import test_dependence as quick
from tests.likelihoods.test_dependence import PSF, population, template  # noqa: F401


def test_a_faint_source_is_unbiased_where_the_product_is_not(population):
    product, both, _ = map(summarise, joint.points(population, 300, 20_000, 60, 5))
    assert product["bias"].value > 3 * product["bias"].error
    assert abs(both["bias"].value) < 3 * both["bias"].error
    assert abs(both["interval"].value - 0.683) < 3 * both["interval"].error


def test_the_default_error_keeps_an_uneven_background_from_making_a_source(population):
    # Half of this background is as gamma-like as the gammas, so 3% of it is many events.
    background = np.r_[population.of_gammas, population.of_background]
    crowded = Population(population.theta2, population.of_gammas, background)
    ts, guarded = joint.empty_fields(crowded, 300_000, 0.03, False, True, 1, 20, 14)
    assert np.mean(ts > 4) > 0.3
    assert np.sum(guarded > 4) <= stats.binom(20, 0.023).ppf(0.999)


def test_the_default_error_leaves_a_source_unbiased(population, template):
    rng, dataset, found = np.random.default_rng(15), population.dataset(400), []
    for _ in range(30):
        with_events(dataset, *population.observe(400, 20_000, rng))
        found.append(pulls(flux_point(dataset, PSF * template)))
    assert abs(np.mean(found)) < 3 / np.sqrt(30)
    assert np.std(found) < 1 + 3 / np.sqrt(2 * 30)


@pytest.mark.filterwarnings("ignore:.*not of one analysis")  # the PSFs differ on purpose
def test_it_works_in_stacks_and_files_beside_an_uncertain_width(template, tmp_path):
    quick.test_it_works_in_stacks_and_files_beside_all_else(template, tmp_path, 0.1, 1)
