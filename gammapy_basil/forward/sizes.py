"""A source whose shape nobody has stated: a point, unless its events are wider than any PSF.

It may be a Gaussian about the region's centre, of one of a few sizes. The PSF's own uncertain width
fills the gaps between those.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import softmax

from ..engine.model import Model
from ..likelihoods.sky_shape import blurred
from ..utils.arrays import normalised, ramp
from ..utils.types import Array
from .cells import Cells
from .free_shape import with_free_norm
from .layout import Layout
from .sources import Choice, Source

#: The name of their `Choice`.
SIZE = "size"
#: The prior probability that such a source is extended.
EXTENDED = 0.04
#: Its σ in deg is one of these, up to this share of the On radius. A wider one is as flat as the
#: background is there. A narrower one cannot be told from an error of the PSF: with 0.05 deg, the
#: Crab of MAGIC passed for extended.
SIGMAS, WIDEST = 0.07 * 1.45 ** np.arange(6), 0.7
#: The sizes are phased in between these probabilities. Below, a point loses nothing to them.
UNLIKELY, LIKELY = 0.1, 0.5
#: A single size is phased in between these.
NEGLIGIBLE, NOTABLE = 0.01, 0.03


def size_prior(cells: Cells) -> dict[float, float]:
    """Return the probability of each σ in deg, where 0 is a point, for some ``cells``."""
    sigmas = SIGMAS[WIDEST * cells.position.open_radius > SIGMAS].tolist()
    return {0.0: 1 - EXTENDED * bool(sigmas)} | {x: EXTENDED / len(sigmas) for x in sigmas}


def with_sizes(sources: Sequence[Source], sizes: dict[float, float]) -> list[Source]:
    """Give the measured ``sources`` without a shape some ``sizes``, as `size_prior` has them."""
    if list(sizes) == [0]:
        return list(sources)
    mean = blurred(float(np.average(list(sizes), weights=list(sizes.values()))))
    choice = Choice(SIZE, list(map(blurred, sizes)), list(sizes.values()))
    return [
        x._replace(shape=mean, choice=choice) if x.is_measured and x.shape is None else x
        for x in sources
    ]


def size_posterior(model: Model, layout: Layout, sources: Sequence[Source]) -> dict[float, float]:
    """Return `size_prior` after the events. The arguments are what `build` gave and took."""
    prior, log_m = size_prior(layout.groups.cells), []
    settled = [source._replace(choice=None) for source in sources]
    for sigma in prior:
        signal = layout.signals(with_sizes(settled, {sigma: 1.0}))[0]
        log_m.append(model.with_signals([with_free_norm(layout, signal)]).log_m(np.ones(1)).item())
    return dict(zip(prior, softmax(np.log(list(prior.values())) + log_m).tolist(), strict=True))


def phased_in(sizes: dict[float, float], posterior: dict[float, float]) -> dict[float, float]:
    """Return some ``sizes``' probabilities, as far as a ``posterior`` calls for an extension."""
    weights = np.array(list(sizes.values()))
    weights[1:] *= ramp(1 - posterior[0], UNLIKELY, LIKELY)
    weights[0] = 1 - weights[1:].sum()
    return _positive(list(sizes), weights)


def likely_sizes(posterior: dict[float, float]) -> dict[float, float]:
    """Return the sizes of a ``posterior`` that are worth their time."""
    sizes = phased_in(posterior, posterior)
    weights = np.array(list(sizes.values()))
    return _positive(list(sizes), weights * ramp(weights, NEGLIGIBLE, NOTABLE))


def _positive(sigmas: Sequence[float], weights: Array) -> dict[float, float]:
    return {x: y for x, y in zip(sigmas, normalised(weights).tolist(), strict=True) if y > 0}
