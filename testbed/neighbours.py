"""An empty place beside a bright neighbour that is fitted, and then frozen."""

import warnings

import astropy.units as u
import numpy as np
from astropy.table import Table
from gammapy.modeling import Fit
from gammapy.modeling.models import PointSpatialModel, PowerLawSpectralModel, SkyModel

from gammapy_basil import BasilFluxPointsEstimator, BasilWarning
from gammapy_basil.simulation.observation import TARGET, plan_observation
from gammapy_basil.simulation.reduction import AXIS, circle, prepare

from . import exact


def models(distance):
    """Return the place's model, and that of a Crab-like source so many deg away."""
    place = SkyModel(
        PowerLawSpectralModel(index=2.5, amplitude="1e-12 cm-2 s-1 TeV-1"), name="place"
    )
    place.spectral_model.index.frozen = True
    position = TARGET.directional_offset_by(90 * u.deg, distance * u.deg)
    spectrum = PowerLawSpectralModel(index=2.6, amplitude="4e-11 cm-2 s-1 TeV-1")
    neighbour = SkyModel(spectrum, PointSpatialModel.from_position(position), name="neighbour")
    neighbour.spatial_model.freeze()
    return place, neighbour


def empty_places(distance, size, seed):
    """Fit both fluxes, then estimate the place's. Return its √TS, its warning and its fit."""
    dataset, rng = (
        prepare(plan_observation(2 * u.h), circle(0.25), 0.2, exact.maker()),
        np.random.default_rng(seed),
    )
    background, rows = dataset.background, []
    for _ in range(size):
        place, neighbour = models(distance)
        dataset.models = [neighbour, place.copy("none")]
        dataset.models["none"].spectral_model.amplitude.value = 0
        dataset.fake(background, rng)
        dataset.models = [place, neighbour]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", BasilWarning)
            Fit().run([dataset])
            amplitude = place.spectral_model.amplitude
            fitted, amplitude.value = [amplitude.value, amplitude.error], 1e-12
            neighbour.spectral_model.freeze()
            points = BasilFluxPointsEstimator(AXIS.bounds, source="place").run(dataset)
        is_warned = any("neighbour is taken as exact" in str(each.message) for each in caught)
        rows.append([points.sqrt_ts.data.item(), is_warned, *fitted])
    return Table(rows=rows, names=["sqrt_ts", "is_warned", "amplitude", "error"])
