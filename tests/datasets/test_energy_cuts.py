import astropy.units as u
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gammapy_basil import BasilMaker, BasilWarning
from gammapy_basil.simulation.reduction import circle, reduce
from testbed.dwarfs import observed, planned

from ..helpers import counts_only, estimate, said_by, source, values, with_model


def cut_between(low, high):
    """Return a simulated background that has events only between two energies in TeV."""
    plan = planned(100)
    energy = plan.counts.geom.axes[0].center.to_value("TeV")
    dataset = observed(plan, 0)
    dataset.models = [source(1e-20)]
    dataset.fake(plan.background.data.ravel() * (energy > low) * (energy < high), random_state=0)
    return dataset


@pytest.mark.parametrize("convert", [lambda x: x, counts_only], ids=["events", "counts"])
@pytest.mark.parametrize(("low", "high", "where"), [(1, 999, "below"), (0, 1, "above")])
def test_events_that_were_cut_in_energy_give_the_result_of_a_mask(convert, low, high, where):
    dataset, band = convert(cut_between(low, high)), [0.316, 10] * u.TeV
    points, said = said_by(estimate, dataset, band)
    assert any(f"masked {where}" in message for message in said)
    # The bin at the cut may have lost events too.
    dataset.mask_safe &= dataset.counts.geom.energy_mask(1.01 * low * u.TeV, 0.99 * high * u.TeV)
    masked, said = said_by(estimate, dataset, band)
    assert not any("cut in energy" in message for message in said)
    assert_allclose(values(points, "norm_ul"), values(masked, "norm_ul"), rtol=1e-6)


@pytest.mark.parametrize("lowest", [0.7, 1.0])
def test_the_maker_masks_them_so_that_the_flux_is_right(observation, dataset, lowest):
    events = observation.events.select_energy([lowest, 1000] * u.TeV)
    with pytest.warns(BasilWarning, match="cut in energy"):
        cut = reduce([observation.copy(in_memory=True, events=events)], circle(0.25), BasilMaker())
    dataset.mask_fit = dataset.counts.geom.energy_mask(0.999 * lowest * u.TeV)
    assert_array_equal(cut[0].mask_safe.data, dataset.mask.data)
    assert with_model(cut, source()).stat_sum() == pytest.approx(dataset.stat_sum())
