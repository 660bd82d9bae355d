"""A search: the likelihood of the norm for each of many spectra, on the same events."""

from functools import cached_property

from ..stats.outline import Likelihood
from ..stats.tabulated import InterpolatedLikelihood
from .empty import EmptyFields
from .measurement import Measurement
from .model import Model, Strengths
from .scored import GRID_BINS, Scored, every_bin, observed
from .spectrum import WIDEST


class Search:
    """The model and the events of a ``measurement``, whose sources are true-energy bins.

    They are the very same as in a fit. In each method, the ``strengths`` are a spectrum at norm 1.
    """

    def __init__(self, measurement: Measurement) -> None:
        self._measurement, self._model = measurement, Model(measurement, WIDEST)
        self._expected: Scored | None = None

    @cached_property
    def _observed(self) -> Scored:
        return observed(self._model, may_compress=True)

    def observed(self, strengths: Strengths) -> Likelihood:
        """Return the likelihood of the On events."""
        return self._interpolated(self._observed, strengths)

    def expected(self, strengths: Strengths) -> Likelihood:
        """Return that of the events which the background and the known sources expect.

        The known ones must be the same in every call.
        """
        if self._expected is None:
            bins = every_bin(self._model, GRID_BINS, may_compress=True)
            self._expected = bins.expecting(strengths, 0.0)
        return self._interpolated(self._expected, strengths)

    def _interpolated(self, scored: Scored, strengths: Strengths) -> Likelihood:
        is_smooth = not any(self._model.choices[0])
        return InterpolatedLikelihood(scored.likelihood(strengths), is_smooth)

    def empty_fields(self) -> EmptyFields:
        """Return what draws other measurements from this one's background."""
        return EmptyFields(self._measurement, self._model)
