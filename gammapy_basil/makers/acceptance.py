"""A smooth acceptance through a run's events, and the alpha that follows: Eq. 7.

In each energy bin, the log of the background's density over the camera is a polynomial in x and y.
Its coefficients change slowly with the energy.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from ..engine.newton import Parabola, maximise
from ..forward.field import WIDTHS, features
from ..utils.arrays import normalised
from ..utils.types import Array

N_FEATURES = WIDTHS.shape[1]
#: The widths of the highest powers are multiplied by one of these, as the events demand. MAGIC's
#: small camera needs the largest. Each has this prior.
IS_WIGGLE = np.array([0, 1, 1, 0, 0, 0, 0, 1, 1])
ROUGHNESS, LOG_PRIOR = np.array([1.0, 3.0, 9.0, 27.0]), np.log([0.6, 0.25, 0.1, 0.05])
#: A coefficient's change forgets its value over this much ln E.
MEMORY = 2.0
#: It is a straight line between knots that are this far apart in ln E, or else this many.
KNOT_STEP, MAX_KNOTS = 0.6, 16
#: Newton's method ends with a step that gains less than this in the log likelihood. None changes
#: the log density by more than this.
LEAST_GAIN, LONGEST_STEP = 1e-2, 2.0


class Places(NamedTuple):
    """Points that cover a part of the camera."""

    #: In deg from the pointing.
    x: Array
    y: Array
    #: The log of each one's area times a guess at the background there, as (energy bin, point).
    log_guess: Array

    def select(self, keep: Array) -> "Places":
        """Return the points for which ``keep`` is true."""
        return Places(self.x[keep], self.y[keep], self.log_guess[:, keep])

    @property
    def features(self) -> Array:
        """The acceptance's terms, as (point, term)."""
        return features(self.x, self.y)


class Acceptance(NamedTuple):
    """The result of a fit. Each array's first axis is the energy bin."""

    #: The background in the On region over that in the field, and the covariance of its log.
    alpha: Array
    covariance: Array
    #: How the background is shared among the On region's points.
    in_region: Array
    #: The log of the background at a place, over all of the field's, is its guess plus
    #: ``level + coefficients @ features``.
    level: Array
    coefficients: Array
    #: What independent pulls of 1 add to ``coefficients``, as (bin, feature, pull), and the mean
    #: features of the field's background.
    errors: Array
    mean_features: Array

    def variance_at(self, places: Places, n_events: Array) -> Array:
        """Return that of the background's log at some ``places``, over all energies.

        ``n_events`` are the field's, in each energy bin.
        """
        shares = normalised((n_events[:, None] * self.shares_at(places)).T)
        by_feature = (shares @ self.errors.reshape(len(self.errors), -1)).reshape(
            len(shares), *self.errors.shape[1:]
        )
        of_means = np.einsum("bf,bfp->bp", self.mean_features, self.errors)
        changes = np.einsum("xf,xfp->xp", places.features, by_feature) - shares @ of_means
        return (changes**2).sum(axis=1) + shares**2 @ (1 / n_events)

    def shares_at(self, places: Places) -> Array:
        """Return the background at some ``places`` over all of the field's, as (bin, point)."""
        change = self.level[:, None] + self.coefficients @ places.features.T
        return np.exp(places.log_guess + change)


def fit_acceptance(counts: Array, field: Places, region: Places, log_energy: Array) -> Acceptance:
    """Fit the acceptance in the field, and carry it to the On region.

    Parameters
    ----------
    counts : `~numpy.ndarray`
        The events at the field's points, as (energy bin, point).
    field, region : `Places`
        The field, and the On region.
    log_energy : `~numpy.ndarray`
        The natural log of each bin's energy.
    """
    in_energy = _energy_basis(log_energy)
    # Each coefficient's prior precision, as (roughness, coefficient).
    widths = WIDTHS[np.minimum(np.arange(in_energy.shape[1]), 1)]
    precisions = (widths * ROUGHNESS[:, None, None] ** IS_WIGGLE).reshape(ROUGHNESS.size, -1) ** -2

    # A first fit with the widest prior gives the likelihood, and so the evidence for each.
    first = _fit(counts, field, in_energy, precisions[-1], np.zeros(widths.size))
    information = first.information + precisions[:, :, None] * np.eye(widths.size)
    score = information[-1] @ first.coefficients
    best = np.linalg.solve(information, score[None, :, None])[..., 0]
    volumes = np.log(precisions).sum(axis=1) - np.linalg.slogdet(information)[1]
    weight = softmax((best @ score + volumes) / 2 + LOG_PRIOR)
    precision = np.exp(weight @ np.log(precisions))
    fit = _fit(counts, field, in_energy, precision, weight @ best)

    by_bin = in_energy @ fit.coefficients.reshape(widths.shape)
    in_field, in_region = (x.log_guess + by_bin @ x.features.T for x in (field, region))
    level = -logsumexp(in_field, axis=1)
    alpha = np.exp(logsumexp(in_region, axis=1) + level)
    in_field, in_region = softmax(in_field, axis=1), softmax(in_region, axis=1)
    root = np.linalg.inv(np.linalg.cholesky(fit.information + np.diag(precision))).T
    errors, means = (
        np.tensordot(in_energy, root.reshape(*widths.shape, -1), 1),
        in_field @ field.features,
    )
    of_alpha = np.einsum("bf,bfp->bp", in_region @ region.features - means, errors)
    return Acceptance(alpha, of_alpha @ of_alpha.T, in_region, level, by_bin, errors, means)


class _Fit(NamedTuple):
    """The coefficients as (function of energy, feature), flattened, and the events' information."""

    coefficients: Array
    information: Array


def _fit(counts: Array, field: Places, in_energy: Array, precision: Array, start: Array) -> _Fit:
    """Go by Newton's method from a start, under normal priors with these precisions."""
    features, n_events = field.features, counts.sum(axis=1)
    products = (features[:, :, None] * features[:, None]).reshape(len(features), -1)
    pairs = in_energy[:, :, None] * in_energy[:, None] * n_events[:, None, None]
    observed = counts @ features

    def expand(_: Array, parameters: Array) -> Parabola:
        (coefficients,) = parameters
        by_bin = in_energy @ coefficients.reshape(-1, N_FEATURES)
        logs = field.log_guess + by_bin @ features.T
        top = logs.max(axis=1)
        shares = np.exp(logs - top[:, None])
        value = (observed * by_bin).sum() - n_events @ (top + np.log(shares.sum(axis=1)))
        shares = normalised(shares)

        mean = shares @ features
        spread = (shares @ products).reshape(-1, N_FEATURES, N_FEATURES)
        spread -= mean[:, :, None] * mean[:, None]
        information = np.tensordot(pairs, spread, (0, 0)).swapaxes(1, 2).reshape(start.size, -1)
        gradient = (in_energy.T @ (observed - n_events[:, None] * mean)).ravel()
        gradient -= precision * coefficients
        step = np.linalg.solve(information + np.diag(precision), gradient)

        # The change of the log density, where there is background or soon would be.
        by_bin = in_energy @ step.reshape(-1, N_FEATURES)
        change = by_bin @ features.T - (by_bin * mean).sum(axis=1, keepdims=True)
        room = LONGEST_STEP + np.maximum(-np.log(shares * len(features) + 1e-300), 0)
        value, gain, length = np.array(
            [
                [value - precision @ coefficients**2 / 2],
                [step @ gradient / 2],
                [(np.abs(change) / room).max()],
            ]
        )
        return Parabola(value, step[None], gain, length, (information[None],))

    best, top = maximise(expand, start[None], LEAST_GAIN, "No smooth acceptance fits the events.")
    return _Fit((best + top.step)[0], top.extras[0][0])


def _energy_basis(log_energy: Array) -> Array:
    """Return a constant, and then independent changes with energy, as (energy bin, function)."""
    n_knots = min(int(np.ceil(np.ptp(log_energy) / KNOT_STEP)) + 1, MAX_KNOTS)
    knots = np.linspace(log_energy[0], log_energy[-1], n_knots)
    prior = np.exp(-np.abs(knots[:, None] - knots) / MEMORY)
    lines = np.transpose([np.interp(log_energy, knots, each) for each in np.eye(n_knots)])
    return np.c_[np.ones(log_energy.size), lines @ np.linalg.cholesky(prior)]
