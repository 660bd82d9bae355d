"""Other modelled sources, in the On region and in the Off regions."""

import astropy.units as u
import numpy as np
import pytest
from astropy.table import vstack
from gammapy.modeling import Fit
from gammapy.modeling.models import Models, PointSpatialModel

from gammapy_basil import BasilMaker, BasilWarning
from gammapy_basil.simulation.observation import TARGET, plan_observation, sample_observation
from gammapy_basil.simulation.reduction import circle, reduce

from ..helpers import BAND, estimate, north, pulls, source, values, with_model


def point_at(position, amplitude, name):
    return source(amplitude, name=name, spatial_model=PointSpatialModel.from_position(position))


def both(position):
    return point_at(TARGET, 1e-11, "target"), point_at(position, 6e-11, "neighbour")


@pytest.fixture(scope="module", params=[0.2, 0.3], ids=["inside", "outside"])
def pair(request):
    """Gammapy's event sampler draws a neighbour that is six times as bright as the target."""
    position = TARGET.directional_offset_by(90 * u.deg, request.param * u.deg)
    planned = plan_observation(2 * u.h)
    run, other = (sample_observation(planned, m, seed) for seed, m in enumerate(both(position)))
    gammas = other.events.table[other.events.table["MC_ID"] == 1]
    run.events.table = vstack([run.events.table, gammas], metadata_conflicts="silent")
    return reduce([run], circle(0.25), BasilMaker())[0], position


def test_each_source_keeps_its_own_events(pair):
    dataset, position = pair
    datasets = with_model([dataset.copy()], *both(position))
    counts = with_model([dataset.copy()], *both(position))
    counts[0].likelihood = None
    for name in ("target", "neighbour"):
        points = estimate(datasets, BAND, source=name)
        assert abs(pulls(points)) < 3
        with pytest.warns(BasilWarning, match="counts only"):
            from_counts = estimate(counts, BAND, source=name)
        assert abs(pulls(from_counts)) < 3
        assert values(points, "norm_err") < values(from_counts, "norm_err")


def test_a_fit_finds_both_fluxes(pair):
    dataset, position = pair
    models = Models(list(both(position)))
    models.freeze()
    amplitudes = [model.spectral_model.amplitude for model in models]
    for amplitude in amplitudes:
        amplitude.frozen = False
    datasets = with_model([dataset.copy()], *models)
    datasets[0].mask_fit = dataset.counts.geom.energy_mask(*BAND)
    assert Fit().run(datasets).success
    for amplitude, truth in zip(amplitudes, (1e-11, 6e-11), strict=True):
        assert abs(amplitude.value - truth) < 3 * amplitude.error < truth
    counts, npred = (m.data[10:20].sum() for m in (dataset.counts, datasets[0].npred()))
    assert abs(npred - counts) < 3 * np.sqrt(counts)


def test_a_source_in_an_off_region_is_warned_of(dataset):
    # The pointing is 0.7 deg north of the target, and the Off regions lie on a ring about it.
    with pytest.warns(BasilWarning, match="neighbour lies in an Off region"):
        estimate(with_model([dataset], *both(north(1.4))), BAND)
    estimate(with_model([dataset], *both(north(0.7))), BAND)
