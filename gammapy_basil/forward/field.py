"""What a run keeps of the fit to its whole camera, if its Off events come from there."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter

from ..utils.columns import Columns
from ..utils.sky import Position, offset_by, polar
from ..utils.types import Array

#: The errors of alpha are kept as this many independent pulls.
N_PULLS = 8
#: The priors' widths for the coefficients of `features`, in their powers of deg: for the
#: mean over all energies, and for the change with energy. They are about what the empty H.E.S.S.
#: fields have, but that the elliptic ones, which any run measures well, hold MAGIC's too.
#: benchmarks/backgrounds/field.py shows the false detections on the data of both.
WIDTHS = np.array(
    [
        [1.0, 0.04, 0.004, 0.1, 0.1, 0.3, 0.3, 0.005, 0.005],
        [0.2, 0.03, 0.003, 0.06, 0.06, 0.05, 0.05, 0.004, 0.004],
    ]
)


def features(x: Array, y: Array) -> Array:
    """Return the terms of the acceptance's log, at ``x`` and ``y`` in deg, as (..., term).

    Three are radial, two gradients, two elliptic and two lopsided.
    """
    r2 = x**2 + y**2
    return np.stack([r2, r2**2, r2**3, x, y, x * x - y * y, 2 * x * y, x * r2, y * r2], axis=-1)


class Field(NamedTuple):
    """The fit of `FieldBackgroundMaker`. Angles are ICRS degrees."""

    pointing: tuple[float, float]
    #: Per energy bin: what an Off event adds to ``counts_off``. It is below 1, so that WStat's
    #: error includes that of the fit.
    worth: Array
    #: The change of log alpha for independent pulls of 1, as (energy bin, `N_PULLS`).
    errors: Array
    #: The events and the fit at all energies, as (north, east), on a square of ± ``radius``.
    counts: Array
    expected: Array
    radius: float

    def in_bins(self, keep: Array) -> "Field":
        """Return the fit in the energy bins for which ``keep`` is true."""
        return self._replace(worth=self.worth[keep], errors=self.errors[keep])

    def places(self, columns: Columns, rows: Array, centre: Position) -> Array:
        """Return `Counts.places` for ``rows`` of ``columns``, given the On region's ``centre``."""
        ra, dec = (np.asarray(columns[name], float)[rows] for name in ("RA", "DEC"))
        (offset, angle), (own, own_angle) = (
            polar(self.pointing, ra, dec),
            polar(self.pointing, *centre),
        )
        along = offset * np.cos(np.radians(angle - own_angle))
        return np.array([offset**2 - own**2, offset**4 - own**4, along - own])

    @property
    def pixels(self) -> Array:
        """The centres of the pixels in deg, as (east and north, pixel)."""
        size = len(self.expected)
        return ((np.indices((size, size)).reshape(2, -1)[::-1] + 0.5) / size * 2 - 1) * self.radius

    def pixel_of(self, ra: Array, dec: Array) -> Array:
        """Return the nearest of the `pixels` to each ``ra`` and ``dec``."""
        size, places = len(self.expected), np.array(to_camera(self.pointing, ra, dec))
        column, row = ((places / self.radius + 1) / 2 * size).astype(int).clip(0, size - 1)
        return row * size + column

    @property
    def filled(self) -> Array:
        """About which share of each pixel is in the fit, as (north, east)."""
        expected = self.expected.astype(float)
        return np.asarray(expected / np.maximum(maximum_filter(expected, 3), 1e-300))

    def draw(self, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw with ``rng`` the RA and Dec of ``size`` events from the fit."""
        chances = self.expected.ravel().astype(float) + 1e-300
        pixel = rng.choice(chances.size, size, p=chances / chances.sum())
        in_pixels = np.divmod(pixel, len(self.expected)) + rng.random((2, size))
        north, east = (2 * in_pixels / len(self.expected) - 1) * self.radius
        return to_sky(self.pointing, east, north)


def to_camera(pointing: Position, ra: Array, dec: Array) -> tuple[Array, Array]:
    """Return how far ``ra`` and ``dec`` lie to the east and the north of a ``pointing``, in deg."""
    offset, angle = polar(pointing, ra, dec)
    return offset * np.sin(np.radians(angle)), offset * np.cos(np.radians(angle))


def to_sky(pointing: Position, east: Array, north: Array) -> tuple[Array, Array]:
    """Invert `to_camera` for places ``east`` and ``north`` of a ``pointing``."""
    return offset_by(pointing, np.hypot(east, north), np.degrees(np.arctan2(east, north)))


def leading_errors(covariance: Array) -> Array:
    """Return `Field.errors` for the ``covariance`` of log alpha. Each bin keeps its variance."""
    error = np.sqrt(covariance.diagonal())
    values, vectors = np.linalg.eigh(covariance / np.outer(error, error))
    root = (vectors * np.sqrt(np.maximum(values, 0)))[:, -N_PULLS:]
    root *= (error / np.linalg.norm(root, axis=1))[:, None]
    return np.pad(root, ((0, 0), (0, N_PULLS - root.shape[1])))


def worth_of(errors: Array, alpha: Array, n_off: Array, fit: Array) -> Array:
    """Return the share of each cell's Off events that would be as precise as its fitted background.

    The cells of one fit err together. Taken as independent with these shares, the sum of their
    backgrounds has the variance that it truly has, and no cell has less than its own.

    Parameters
    ----------
    errors : `~numpy.ndarray`
        The change of log alpha for a pull of 1, as (cell, pull). Each fit has pulls of its own.
    alpha, n_off, fit : `~numpy.ndarray`
        Per cell, as in `Cells`.
    """
    of_fit = np.transpose([np.bincount(fit, alpha * n_off * each) for each in errors.T])
    together = (errors * of_fit[fit]).sum(axis=1) / alpha
    return 1 / (1 + np.maximum(together, (errors**2).sum(axis=1) * (n_off + 1)))
