"""A source whose shape nobody has stated: a point, unless its events are wider than any PSF.

It may be a Gaussian about the region's centre, of one of a few sizes. The PSF's own uncertain width
fills the gaps between those.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import softmax

from ..engine.model import Model
from ..engine.terms import Signal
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
EXTENDED = 0.1
#: Its σ in deg is one of these, up to this share of the On radius. A wider one is as flat as the
#: background is there. A narrower one cannot be told from an error of the PSF: with 0.05 deg, the
#: Crab of MAGIC passed for extended.
SIGMAS, WIDEST = 0.07 * 1.45 ** np.arange(6), 0.7
#: The sizes are phased in between these probabilities. Below, a point loses nothing to them.
UNLIKELY, LIKELY = 0.1, 0.5
#: So many events can always hide, even without a background.
FEW = 3.0
#: And between these values of their √TS. A wide bump of chance would raise a limit severalfold.
CHANCE, DETECTED = 2.5, 4.0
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
    prior, signals, log_m = size_prior(layout.groups.cells), [], []
    settled = [source._replace(choice=None) for source in sources]
    for sigma in prior:
        sized = with_sizes(settled, {sigma: 1.0})
        signals.append(layout.signals(sized)[0])
        with_any_flux = model.with_signals([with_free_norm(layout, signals[-1])])
        # More events can hide in a wider source. That must not count as evidence for one.
        log_m.append(with_any_flux.log_m(np.ones(1)).item() - np.log(_least_error(layout, sized)))
    weights = softmax(np.log(list(prior.values())) + log_m)
    if weights[1:].sum() > UNLIKELY:  # or else they are not used
        likeliest = signals[1 + weights[1:].argmax()]
        weights[1:] *= ramp(_sqrt_ts(model, layout, likeliest), CHANCE, DETECTED)
        weights[0] = 1 - weights[1:].sum()
    return dict(zip(prior, weights.tolist(), strict=True))


def _sqrt_ts(model: Model, layout: Layout, signal: Signal) -> float:
    """Return that of a ``signal`` at its best norm, in a ``model``'s rows."""
    with_any_flux = model.with_signals([with_free_norm(layout, signal)])
    norm = with_any_flux.amplitudes(with_any_flux.best_fit(1.0))[0]
    at_0, at_best = model.with_signals([signal]).log_m(np.array([0, norm]))
    return math.sqrt(max(2 * (at_best - at_0), 0))


def _least_error(layout: Layout, sources: Sequence[Source]) -> float:
    """Return about the error of the measured ``sources``' events, if there are only `FEW`."""
    groups, mark = layout.groups, layout.groups.cells.position
    measured = (x for x in sources if x.is_measured)
    signal = np.sum(
        [mark.mean_signal(x, x.events(groups.cells), groups.of_cell) for x in measured], 0
    )
    signal /= groups.weight @ signal.sum(axis=1)
    flat = groups.mean_shape(mark.background, groups.shares) * layout.background.on_events[:, None]
    return float(groups.weight @ (signal**2 / (flat + FEW * signal + 1e-300)).sum(axis=1)) ** -0.5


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
