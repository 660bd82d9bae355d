"""A run's own background model, as the first guess at its field.

In such a model 0 and NaN mean "unknown". Those places, and all beyond its ends, are filled in.
"""

import copy

import numpy as np
from gammapy.data import Observation
from gammapy.irf import IRF
from gammapy.makers import MapDatasetMaker
from gammapy.maps import MapAxis, RegionGeom, WcsGeom, WcsNDMap
from scipy.ndimage import distance_transform_edt

from ..forward.field import WIDTHS, to_camera
from ..utils.sky import Position
from ..utils.types import Array
from .acceptance import Places

#: The model's map has this many pixels per radius of the field, and reaches this many radii out.
PER_RADIUS, REACH = 20, 1.05
#: Below this share of its highest value, a model is as good as empty.
FAINTEST = 1e-3
#: By about this much the log of a pixel may differ from a smooth acceptance.
SCATTER = 0.05


def log_model(
    observation: Observation, geom: RegionGeom, pointing: Position, radius: float
) -> WcsNDMap:
    """Return the log of a run's background model, on the energy axis of a ``geom``.

    It covers ``radius`` deg about the ``pointing``. Only its shape in each bin has a meaning.
    """
    if observation.bkg is None:
        raise ValueError(
            f"Run {observation.obs_id} has no background model. Leave out use_background_model."
        )
    sky = WcsGeom.create(
        skydir=pointing,
        width=2 * REACH * radius,
        binsz=radius / PER_RADIUS,
        axes=geom.axes,
        proj="TAN",
    )
    position = sky.to_image().get_coord()
    x, y = to_camera(pointing, position.lon.to_value("deg"), position.lat.to_value("deg"))
    values = _projected(observation, sky)
    is_known = values > FAINTEST * values.max(axis=(1, 2), keepdims=True)
    is_known &= np.hypot(x, y) < REACH * radius
    if not is_known.any():
        raise ValueError(
            f"The background model of run {observation.obs_id} is empty in all of its field, at "
            "these energies. Leave out use_background_model."
        )

    # From the bin that is known best outwards, each starts from the shape of the one before.
    logs, best = np.log(np.where(is_known, values, 1)), int(is_known.sum(axis=(1, 2)).argmax())
    logs[best] = _filled(logs[best], is_known[best], x, y)
    for index in [*range(best + 1, len(logs)), *range(best - 1, -1, -1)]:
        before = logs[index - np.sign(index - best)]
        logs[index] = before + _filled(logs[index] - before, is_known[index], x, y)
    return WcsNDMap(sky, logs)


def _projected(observation: Observation, sky: WcsGeom) -> Array:
    """Return the model's events in the pixels of the ``sky``, and 0 where any part is unknown."""
    # Interpolation would mix a 0 into its neighbours unseen. A NaN shows wherever it has a part.
    model = copy.deepcopy(observation.bkg)
    model.data = np.where(np.isfinite(model.data) & (model.data > 0), model.data, np.nan)
    if isinstance(model, IRF):
        model.interp_kwargs = model.interp_kwargs | {"fill_value": np.nan}
    run = copy.copy(observation)
    run.bkg = model
    # Gammapy hides a NaN at a bin's upper edge, but shows it in the next bin. So one is added.
    edges = sky.axes["energy"].edges
    longer = sky.to_image().to_cube([MapAxis.from_energy_edges(np.append(edges, 2 * edges[-1]))])
    with np.errstate(invalid="ignore"):
        counts = MapDatasetMaker(background_pad_offset=False).make_background(longer, run).data
    return np.where(np.isfinite(counts[:-1] + counts[1:]), counts[:-1], 0).astype(float)


def _filled(image: Array, is_known: Array, x: Array, y: Array) -> Array:
    """Return an image whose unknown pixels follow a smooth acceptance through the known ones.

    ``x`` and ``y`` are the pixels' places in deg. An image that is all unknown gives 0.
    """
    if not is_known.any():
        return np.zeros(image.shape)
    terms = np.c_[np.ones(x.size), Places(x.ravel(), y.ravel(), np.empty(0)).features]
    known = terms[is_known.ravel()]
    prior = np.diag(np.r_[0, (SCATTER / WIDTHS[0]) ** 2])
    coefficients = np.linalg.solve(known.T @ known + prior, known.T @ image[is_known])
    smooth = (terms @ coefficients).reshape(image.shape)
    # What that misses is taken from the nearest known pixel, so that no step is left at the seam.
    nearest = distance_transform_edt(~is_known, return_distances=False, return_indices=True)
    return smooth + (image - smooth)[tuple(nearest)]
