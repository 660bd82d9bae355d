"""A dataset's likelihood as a fit needs it: built once, and then given each new model."""

import numpy as np
from gammapy.datasets import SpectrumDatasetOnOff
from gammapy.modeling.models import PointSpatialModel, SkyModel, TemporalModel

from ..inference.images import Image, RunCurve
from ..inference.spectrum import SpectrumLikelihood
from ..likelihoods.image import SourceImage
from ..likelihoods.source import Source
from ..utils.types import Array
from .cells import Factors
from .clock import Clock, light_in_bins, rates_in_steps
from .components import Components, needs_pixels
from .maps import MapValues
from .measure import Request, in_merging_order, join, measure_runs
from .run_checks import check_scoring, stated_errors
from .run_set import run_set_of
from .temporal import is_timed
from .time_checks import warn_of_unlike_psfs
from .timing import Emitter

#: Groups and bins are chosen for this power law, so that they stay put as parameters change.
REFERENCE_INDEX, REFERENCE_FLUX = 2.5, 1e-11
#: A minimiser backs away from this value, which it gets where the model overflows or is undefined.
HOPELESS = 1e30


def reference_spectrum(true_edges: Array) -> Array:
    """Return that power law's flux in cm⁻² s⁻¹, in bins with these ``true_edges`` in TeV."""
    return -np.diff(true_edges ** (1 - REFERENCE_INDEX)) * REFERENCE_FLUX


class ForwardModel:
    """A dataset's likelihood, for any fluxes, places and light curves of its sources.

    Parameters
    ----------
    dataset, maps, components : `~gammapy.datasets.SpectrumDatasetOnOff`, `MapValues`, `Components`
        The data, and its models as they are sorted now.
    key : tuple
        All else that it was made of, by which its owner tells when to make it anew.
    """

    def __init__(
        self, dataset: SpectrumDatasetOnOff, maps: MapValues, components: Components, key: tuple
    ) -> None:
        self.maps, self.key = maps, key
        #: The state of the models that were last checked against the runs.
        self.checked: list[tuple] = []
        self.likelihood: SpectrumLikelihood | None = None
        spectrum = reference_spectrum(maps.true_edges)
        all_runs = run_set_of(dataset).runs
        self.is_timed = is_timed(all_runs)
        emitters, _ = components.emitters(self.is_timed)
        self._reference = np.tile(spectrum, (len(emitters), 1))
        #: The highest rate of each temporal model that has been checked, as it was at first.
        self.peaks: dict[TemporalModel, float] = {}
        #: For how many steps each model with free spatial parameters has run out of the region.
        self.steps_outside: dict[SkyModel, int] = {}
        placed = components.placed
        #: The spatial models that hold the places for now. With these no start is a bad one.
        self._stand_ins: list[PointSpatialModel] = []
        if components.has_image:
            centre = dataset.counts.geom.center_skydir
            self._stand_ins = [PointSpatialModel.from_position(centre) for _ in placed]
            placed = list(map(Source, self._stand_ins))
        request = Request(0, None, placed, emitters, lambda run: self._reference[None], True)
        request = request._replace(n_timed=self.is_timed * len(all_runs))
        factors = Factors(needs_pixels(dataset, components))
        runs = in_merging_order(list(measure_runs(dataset, maps, request, factors)))
        #: Without their densities, which take much memory.
        self.runs = [each._replace(marks={}) for each in runs]
        self.stated_errors = stated_errors(runs)
        if not runs:
            return
        check_scoring(runs)
        if any(model for _, model in emitters):
            warn_of_unlike_psfs([each.run for each in runs], spectrum)
        emitter_of = np.arange(self._reference.size) // spectrum.size
        measurement = join(runs, [each.bin for each in runs], (emitter_of == 0) * 1.0, emitter_of)
        self.likelihood = SpectrumLikelihood(measurement)

        #: Shares each group's statistic evenly among its energy bins.
        self._to_bins = np.zeros((len(self.likelihood.cells_of_groups), maps.n_on.size))
        for row, cells in zip(self._to_bins, self.likelihood.cells_of_groups, strict=True):
            bins = np.unique(measurement.slot[cells])
            row[bins] = 1 / bins.size

    def __call__(self, flux: Array, placed: list[Source], emitters: list[Emitter]) -> Array:
        """Return -2 log m per energy bin, with ``placed`` and ``emitters`` as they are now.

        ``flux`` is in cm⁻² s⁻¹, as (emitter, true energy).
        """
        strengths, curves = (flux / self._reference).ravel(), self._curves(emitters)
        is_sane = all(0 <= each.light.min() <= each.light.max() < HOPELESS for each in curves)
        if not (is_sane and np.abs(strengths).max() < HOPELESS):
            return np.full(self.maps.n_on.size, HOPELESS)
        if self.likelihood is None:
            return np.zeros(self.maps.n_on.size)
        now = {id(stand_in): each for stand_in, each in zip(self._stand_ins, placed, strict=False)}

        def moved(image: Image) -> Image:
            if isinstance(image, SourceImage) and id(image.model) in now:
                return now[id(image.model)].image(image.pixels)
            return image

        images = tuple(map(moved, self.likelihood.images))
        return -2 * self.likelihood(strengths, images, curves) @ self._to_bins

    @property
    def clocks(self) -> list[Clock]:
        """Each run's, if the time is scored."""
        return [each.times.clock for each in self.runs if each.times is not None]

    def _curves(self, emitters: list[Emitter]) -> tuple[RunCurve, ...]:
        """Return the light curves as they are now, for each run and then each emitter."""
        stand_ins = () if self.likelihood is None else self.likelihood.curves
        curves = [each for each in stand_ins if isinstance(each, RunCurve)]
        for number, (_, model) in enumerate(emitters):
            if curves and model is not None:
                each_run = rates_in_steps(model, self.clocks, self.maps.true_edges)
                for run, (rates, clock) in enumerate(zip(each_run, self.clocks, strict=True)):
                    own = run * len(emitters) + number
                    curves[own] = curves[own]._replace(light=light_in_bins(rates, clock))
        return tuple(curves)

    def events(self, flux: Array, place: int) -> float:
        """Return the On events of a steady flux per true energy in cm⁻² s⁻¹, at one place."""
        assert self.likelihood is not None
        per_strength = self.likelihood.events_per_strength.reshape(self._reference.shape)
        return float(np.abs(flux / self._reference[place]) @ per_strength[place])
