"""The other sources in a target's On region, whose free amplitudes are integrated out."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ..inference.measurement import Measurement
from ..inference.model import Model, Strengths
from ..inference.point import SPARE_ERRORS, STRENGTH_WITH_PRIOR, NormRange
from ..inference.scored import observed
from ..inference.spectrum import WIDEST
from ..stats.pull import Pull
from ..utils.limits import FEWEST_EXPECTED
from ..utils.types import Array


class _WithFreeSpectra(Strengths):
    """Here a free source is a whole spectrum: it has the strengths of all bins for its index."""

    @property
    def parts(self) -> Array:
        """See `Strengths`."""
        known = [] if self.known is None else [self.known]
        return np.array([self.scaled, *known, *(spectrum for spectrum, _ in self.free)])


def strengths_beside(
    m: Measurement, spectra: Sequence[Array], norms: Mapping[int, NormRange], is_forecast: bool
) -> Strengths:
    """Return the strengths of a measurement ``m``, in which the dark matter's is still to be set.

    Parameters
    ----------
    spectra : sequence of `~numpy.ndarray`
        Each neighbour's strengths, as its model states them.
    norms : mapping
        The priors of factors on the free ones, which are counted from 1.
    is_forecast : bool
        Whether the On events are those of the background alone.
    """
    known, free, n_on = 0 * m.reference, [], m.n_on.sum()
    for index, spectrum in enumerate(spectra, 1):
        events = (m.signal @ spectrum).sum()
        if index not in norms or events < FEWEST_EXPECTED:
            known = known + spectrum
            continue
        # As in a flux point, the range reaches to where it gives all On events, and well beyond.
        (log_prior, low, high), in_all = norms[index], n_on + is_forecast * events
        most = low + (in_all + SPARE_ERRORS * math.sqrt(in_all + 1)) / events
        most = max(most, 0 if log_prior is None else STRENGTH_WITH_PRIOR)
        free.append((spectrum, NormRange(log_prior, low, min(high, most))))

    def starting_at(factors: Sequence[float]) -> Strengths:
        scaled = tuple(_scaled(*each, x) for each, x in zip(free, factors, strict=True))
        return _WithFreeSpectra(m.reference, known if known.any() else None, scaled)  # type: ignore[arg-type]

    stated = starting_at([1.0] * len(free))
    # The expected events have each neighbour at its start, so that must not be a mere guess.
    return starting_at(_fitted(m, stated)) if free and not is_forecast else stated


def _scaled(spectrum: Array, norm: NormRange, factor: float) -> tuple[Array, Pull]:
    """Return a ``spectrum`` times a ``factor``, and a pull with the prior of its ``norm``."""
    log_prior, low, high = norm
    scaled_prior = None if log_prior is None else lambda x: log_prior(factor * x)
    return factor * spectrum, Pull(scaled_prior, low / factor, high / factor, start=1.0)


def _fitted(m: Measurement, strengths: Strengths) -> list[float]:
    """Return the best factor on each free one of some ``strengths``, without dark matter."""
    model = Model(m, WIDEST)
    choice, pulls = observed(model, may_compress=True).likelihood(strengths).best_fit(0.0)
    # The pulls of the signal's shapes come first.
    own = pulls[np.count_nonzero(model.choices[choice]) :]
    return [float(pull.value(x)) for (_, pull), x in zip(strengths.free, own, strict=False)]
