"""The BASiL likelihood as a Gammapy fit statistic."""

import numpy as np
from gammapy.datasets import Dataset, SpectrumDatasetOnOff
from gammapy.modeling.models import PointSpatialModel, SkyModel, TemporalModel
from gammapy.stats.fit_statistics import FitStatistic

from ..inference.images import Image, RunCurve
from ..inference.spectrum import SpectrumLikelihood
from ..likelihoods.image import SourceImage
from ..likelihoods.source import Source, pixels_of
from ..utils.types import Array, Values
from .advice import (
    runs_out,
    warn_of_counts_only,
    warn_of_lost_rad_max,
    warn_of_neighbours,
    warn_of_running_out,
    warn_of_spatial_model,
)
from .cells import Factors
from .clock import Clock, light_in_bins, rates_in_steps
from .components import Components, components_of, needs_pixels
from .fit_checks import FittedDataset, check_flares, summing_datasets, warn_of_fit
from .fluxes import has_free_place
from .maps import MapValues, check_dataset
from .measure import Request, in_merging_order, join, measure_runs
from .run_set import HoldsRuns, run_set_of
from .temporal import check_good_time, is_timed, temporal_factor, warn_of_wrong_integral
from .time_checks import check_light_curve, require_light_curve
from .timing import Emitter

#: Groups and bins are chosen for this power law, so that they stay put as parameters change.
REFERENCE_INDEX, REFERENCE_FLUX = 2.5, 1e-11
#: A minimiser backs away from this value, which it gets where the model overflows or is undefined.
HOPELESS = 1e30
#: A minimiser may try any shape in passing. One that stays for this many steps per free parameter
#: is at or near a result.
PATIENCE = 8


class ForwardModel:
    """A dataset's likelihood, for any fluxes of its sources, and any places of the placed ones."""

    def __init__(
        self, dataset: SpectrumDatasetOnOff, maps: MapValues, components: Components, key: tuple
    ) -> None:
        self.maps, self.key = maps, key
        #: The `_state` of the models that were last checked against the runs.
        self.checked: list[tuple] = []
        self.likelihood: SpectrumLikelihood | None = None
        spectrum = -np.diff(maps.true_edges ** (1 - REFERENCE_INDEX)) * REFERENCE_FLUX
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
        request = Request(
            0,
            None,
            placed,
            emitters,
            lambda run: self._reference[None],
            True,
            self.is_timed * len(all_runs),
        )
        factors = Factors(needs_pixels(dataset, components))
        runs = in_merging_order(list(measure_runs(dataset, maps, request, factors)))
        #: Without their densities, which take much memory.
        self.runs = [each._replace(marks={}) for each in runs]
        if not runs:
            return
        check_good_time([each.run for each in runs])
        warn_of_counts_only(runs)
        warn_of_lost_rad_max(runs)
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


def _last_forward_model(dataset: SpectrumDatasetOnOff) -> ForwardModel | None:
    kept = run_set_of(dataset).derived.get("forward model")
    return kept if isinstance(kept, ForwardModel) else None


def _forward_model(dataset: SpectrumDatasetOnOff, components: Components) -> ForwardModel:
    """Return the last forward model, or a new one if what it was made of has changed."""
    run_set, forward = run_set_of(dataset), _last_forward_model(dataset)
    maps = MapValues.of(dataset)
    checksums = [events.checksum() for run in run_set.runs for events in (run.on, run.off)]
    emitters, _ = components.emitters(is_timed(run_set.runs))
    layout = [
        (place, model and model.temporal_model.is_energy_dependent) for place, model in emitters
    ]
    key = (checksums, layout, [components.has_image or each.digest for each in components.placed])
    if forward is None or forward.key != key or not maps.equals(forward.maps):
        check_dataset(dataset)
        forward = run_set.derived["forward model"] = ForwardModel(dataset, maps, components, key)
    if forward.checked != (state := list(map(_state, components.models))):
        forward.checked = state
        for model in components.scored():
            warn_of_spatial_model(model, [dataset])
        for model in () if forward.is_timed else components.models:
            warn_of_wrong_integral(model, [each.run.gti for each in forward.runs])
        warn_of_neighbours([dataset], [components])
    if forward.clocks:
        require_light_curve(components.models)
    # Only a start is checked: a minimiser or a scan may go anywhere.
    for model in (model for _, model in emitters if model and forward.clocks):
        if model.temporal_model not in forward.peaks:
            peak = check_light_curve(model, forward.clocks, maps.true_edges)
            forward.peaks[model.temporal_model] = peak
    return forward


def _components(dataset: SpectrumDatasetOnOff) -> Components:
    """Sort the models. One whose place was ever free stays placed, so that a scan has no step."""
    moving = run_set_of(dataset).derived.setdefault("moving", set())
    assert isinstance(moving, set)
    models = [each for each in dataset.models or () if getattr(each, "spatial_model", None)]
    moving.intersection_update(models)
    moving.update(filter(has_free_place, models))
    return components_of(dataset, moving)


def _watch_extents(forward: ForwardModel, components: Components) -> None:
    """Warn of a model whose place is fitted, once it rests largely outside the region."""
    for model, place in zip(components.models, components.places, strict=True):
        if components.has_image and forward.runs and has_free_place(model):
            geometry = forward.runs[0].run.geometry
            assert geometry is not None
            image = components.placed[place - 1].image(pixels_of(geometry))
            steps = (forward.steps_outside.get(model, 0) + 1) * runs_out(image)
            forward.steps_outside[model] = steps
            if steps == PATIENCE * len(model.parameters.free_parameters):
                warn_of_running_out(model.name, image)


def _state(model: SkyModel) -> tuple:
    """Return what a user may change in a model between fits, and a fit leaves alone."""
    parts = model.spatial_model, model.temporal_model
    return model, *parts, [p.value if p.frozen else None for p in model.parameters]


def _check_fit(dataset: SpectrumDatasetOnOff) -> None:
    """Look once at a whole fit, when the last of its datasets has been evaluated."""

    def is_ours(each: Dataset) -> bool:
        return isinstance(each, HoldsRuns) and getattr(each, "stat_type", None) == "basil"

    datasets = summing_datasets()
    if datasets is None or next(filter(is_ours, reversed(datasets)), None) is not dataset:
        return
    pairs = [(each, _last_forward_model(each)) for each in filter(is_ours, datasets)]
    fitted = [(each, forward) for each, forward in pairs if forward and forward.likelihood]
    key, derived = [(id(f), f.checked) for _, f in fitted], run_set_of(dataset).derived
    if derived.get("checked fit") != key:
        summaries = [_summary(*pair) for pair in fitted]
        check_flares(summaries)
        derived["checked fit"] = key
        warn_of_fit(summaries)


def _summary(dataset: SpectrumDatasetOnOff, forward: ForwardModel) -> FittedDataset:
    assert forward.likelihood is not None
    components, events = _components(dataset), {}
    for index, (model, place) in enumerate(zip(components.models, components.places, strict=True)):
        flux = _temporal_factor(model, dataset, forward) * components.flux(index, dataset)
        events[model] = forward.events(flux, place)
    return FittedDataset(
        forward.likelihood, forward.runs, events, components.has_image, forward.peaks
    )


def _temporal_factor(
    model: SkyModel, dataset: SpectrumDatasetOnOff, forward: ForwardModel
) -> Values:
    """Return the mean of a model's temporal part, unless the likelihood itself applies that."""
    if model.temporal_model is None or forward.is_timed:
        return 1.0
    runs, edges = run_set_of(dataset).runs, forward.maps.true_edges
    factor, *others = (temporal_factor(model, run.gti, edges, False) for run in runs)
    if others and not np.allclose(np.array(others), factor, rtol=1e-9, atol=0):
        raise ValueError(
            f"Model {model.name} varies in time, and dataset {dataset.name} is a stack. Fit its "
            "runs jointly instead, or multiply its likelihood by TimeLikelihood()."
        )
    return factor


class BasilFitStatistic(FitStatistic):
    """Minus twice the log of the marginal likelihood, which is 0 without any signal."""

    @classmethod
    def stat_array_dataset(cls, dataset: SpectrumDatasetOnOff) -> Array:
        """Return the statistic per energy bin. Merged bins share theirs evenly."""
        if not isinstance(dataset, HoldsRuns):
            raise TypeError(
                f"The 'basil' statistic needs events, and dataset {dataset.name} has none. Pass it "
                "through BasilMaker."
            )
        return _statistic(dataset)

    @classmethod
    def stat_sum_dataset(cls, dataset: SpectrumDatasetOnOff) -> float:
        """Return the sum over the bins, in which the masks are already applied."""
        total = float(cls.stat_array_dataset(dataset).sum())
        _check_fit(dataset)
        return total


def _statistic(dataset: SpectrumDatasetOnOff) -> Array:
    if dataset.counts_off is None or not (run_set_of(dataset).runs or dataset.counts.data.any()):
        return np.zeros(dataset.data_shape)
    components = _components(dataset)
    forward = _forward_model(dataset, components)
    _watch_extents(forward, components)
    emitters, emitter_of = components.emitters(forward.is_timed)
    flux = np.zeros((len(emitters), forward.maps.true_edges.size - 1))
    for index, model in enumerate(components.models):
        in_time = _temporal_factor(model, dataset, forward)
        flux[emitter_of[index]] += in_time * components.flux(index, dataset)
    return forward(flux, components.placed, emitters).reshape(dataset.data_shape)
