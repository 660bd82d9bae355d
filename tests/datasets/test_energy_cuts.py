import astropy.units as u
import numpy as np
import pytest
from gammapy.modeling import Fit

from gammapy_basil import BasilWarning
from testbed.dwarfs import observed, planned

from ..helpers import counts_only, estimate, source, with_model


def cut_between(low, high):
    """Return a simulated background that has events only between two energies in TeV."""
    plan = planned(100)
    energy = plan.counts.geom.axes[0].center.to_value("TeV")
    dataset = observed(plan, 0)
    dataset.models = [source(1e-20)]
    dataset.fake(plan.background.data.ravel() * (energy > low) * (energy < high), random_state=0)
    return dataset


@pytest.mark.parametrize("convert", [lambda x: x, counts_only], ids=["events", "counts"])
@pytest.mark.parametrize(("low", "high", "where"), [(1, 99, "below 1 "), (0, 1, "above 1 ")])
def test_events_that_were_cut_in_energy_are_warned_of(convert, low, high, where):
    dataset = convert(cut_between(low, high))
    with pytest.warns(BasilWarning) as caught:
        estimate(dataset, [0.316, 10] * u.TeV)
    assert any(f"no event, On or Off, in run 1 ({where}" in str(x.message) for x in caught)


def test_a_fit_warns_too_and_a_mask_mends_it():
    dataset = cut_between(1, 99)
    model = source(1e-13)
    model.spectral_model.index.frozen = True
    with pytest.warns(BasilWarning, match="cut in energy"):
        Fit().optimize(with_model([dataset], model))
    dataset.models = [source()]
    dataset.mask_fit = dataset.counts.geom.energy_mask(0.99 * u.TeV)
    assert np.isfinite(estimate(dataset, [1, 10] * u.TeV).norm.data).all()
