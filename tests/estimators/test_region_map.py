"""The map of the On region's residuals, and its test."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from scipy import stats

from gammapy_basil import BasilFluxPointsEstimator
from gammapy_basil.checks import region_map, results
from gammapy_basil.checks.region_map import RegionMap
from testbed import camera
from testbed.scenes import Blob, draw, king, reduced

from ..helpers import said_by


def warning_of(blobs, model, monkeypatch):
    """Return the map's warning, and the place in deg that it names."""
    monkeypatch.setattr(results, "_worst", lambda *arguments: 1.0)  # θ² would speak first
    dataset = reduced(draw(blobs, 600, np.random.default_rng(0)), [model.model()])
    (message,) = said_by(camera.point, dataset)[1]
    place = SkyCoord(*map(float, re.search(r"RA (\S+), Dec (\S+)", message).groups()), unit="deg")
    east, north = dataset.counts.geom.center_skydir.spherical_offsets_to(place)
    return message, complex(east.deg, north.deg)


@pytest.mark.parametrize("place", [0, 0.05j], ids=["rings", "pixels"])
def test_a_displaced_source_is_noticed(place, monkeypatch):
    message, shift = warning_of([Blob(1000, place - 0.06)], Blob(1000, place), monkeypatch)
    assert message.startswith(("The events are displaced", "There is an excess"))
    assert abs(np.angle(-shift if "displaced" in message else place - shift)) < 0.7


@pytest.mark.parametrize("place", [0, 0.05j], ids=["rings", "pixels"])
def test_so_is_an_unmodelled_one(place, monkeypatch):
    source, other = Blob(100, place), Blob(300, 0.15 - 0.15j)
    message, found = warning_of([source, other], source, monkeypatch)
    assert message.startswith("There is an excess that no model has")
    assert abs(found - other.place) < 0.08


@pytest.mark.parametrize(("signal", "background"), [(0, 3), (5, 3), (0, 300), (3e4, 3e4)])
def test_a_right_model_on_a_sloping_background_fails_at_most_by_chance(signal, background):
    rng, size, (east, north) = np.random.default_rng(0), 1000, region_map.CELL_CENTRES
    area = (np.hypot(east, north) < 1) * 1.0
    light = king(camera.RADIUS * np.hypot(east, north)) * area
    light *= signal / light.sum()
    expected = light + background * area * np.exp(0.2 * north) / area.sum()
    chances = [RegionMap(rng.poisson(expected), light, area).finding().p_value for _ in range(size)]
    for level in (0.1, 0.01, 0.001):
        assert sum(np.less(chances, level)) <= stats.binom.ppf(0.9999, size, level)


def test_the_plot_shows_the_excess_to_the_north_east():
    source = Blob(100)
    events = draw([source, Blob(400, 0.15 + 0.15j)], 600, np.random.default_rng(0))
    estimator = BasilFluxPointsEstimator(camera.AXIS.bounds)
    (ax,) = estimator.plot_diagnostics(reduced(events, [source.model()]))
    (image,) = ax.child_axes[0].images
    row, column = np.unravel_index(np.ma.argmax(image.get_array()), image.get_array().shape)
    assert image.origin == "lower"
    assert column < region_map.SIDE / 2 < row
    plt.close(ax.figure)
