"""Integrating a background that slopes across the region, from its values at a few nodes.

The *levers* are t - ½, and in pixels the two directions on the sky too. Each event is shared among
the nodes so that any parabola in the levers has the right value.
"""

from functools import lru_cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from ..likelihoods.pixels import CENTRES, east_north
from ..utils.types import Array

#: The Gauss rule for t - ½, and the matrix from an event's 1, t - ½ and (t - ½)² to its shares.
LEVERS, LEVER_WEIGHTS = np.array([-1, 0, 1]) * 0.15**0.5, np.array([5, 8, 5]) / 18
TO_LEVERS = np.linalg.inv(np.vander(LEVERS, increasing=True))
#: On a disc: four nodes on each ring of that rule, those of the middle one turned by half a step.
DISC_NODES = east_north(np.repeat(LEVERS + 0.5, 4), np.r_[0:360:90, 45:360:90, 0:360:90])
#: A product of levers that adds less than this to the others, over a region, is one of them.
DEPENDENT = 1e-9


class PixelRule(NamedTuple):
    """The nodes of a region."""

    #: As (node, 3), and each pixel's shares as (pixel, node).
    levers: Array
    shares: Array


def pixel_rule(regions: Array) -> PixelRule:
    """Return the rule for some ``regions``, given by their shares as (region, pixel)."""
    is_disc = not regions.size or np.allclose(regions, regions[0, 0], atol=0)
    return _on_disc() if is_disc else _on_region(regions.mean(axis=0).tobytes())


@lru_cache
def _on_disc() -> PixelRule:
    at_pixels, at_nodes = (_products(x, 2) for x in (CENTRES, DISC_NODES))
    return PixelRule(_levers(DISC_NODES).T, at_pixels @ np.linalg.pinv(at_nodes, DEPENDENT))


@lru_cache(maxsize=16)
def _on_region(shares: bytes) -> PixelRule:
    """Choose pixels whose positive weights integrate any cubic. A disc's would be negative here."""
    area = np.frombuffer(shares)
    basis, sizes, _ = np.linalg.svd(area[:, None] ** 0.5 * _products(CENTRES, 3), False)
    basis = basis[:, sizes > DEPENDENT * sizes[0]]
    weights = nnls(basis.T, area**0.5 @ basis)[0] * area**0.5
    nodes = np.flatnonzero(weights)
    roots, parabolas = weights[nodes] ** 0.5, _products(CENTRES, 2)
    to_nodes = np.linalg.pinv(roots[:, None] * parabolas[nodes], DEPENDENT) * roots
    return PixelRule(_levers(CENTRES[:, nodes]).T, parabolas @ to_nodes)


def _levers(places: Array) -> Array:
    """Return them as (3, place), for ``places`` on the unit disc as (east and north, place)."""
    return np.vstack([(places**2).sum(axis=0) - 0.5, places])


def _products(places: Array, degree: int) -> Array:
    """Return all products of up to ``degree`` levers, as (place, product)."""
    factors = [np.ones(places.shape[1]), *_levers(places)]
    return np.prod(list(combinations_with_replacement(factors, degree)), axis=1).T
