"""The likelihood of some datasets in a fit: built once, for any values of their models."""

import functools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from gammapy.datasets import SpectrumDatasetOnOff
from gammapy.modeling.models import SkyModel

from ..checks.cuts import check_cuts
from ..checks.runs import check_scoring
from ..forward.build import WIDEST_IN_FITS, build
from ..forward.cells import common_slots, joined
from ..forward.fluxes import has_free_place, sky_models, whole_flux
from ..forward.maps import MapValues, axis_edges, check_dataset
from ..forward.off_light import regions_with
from ..forward.placement import Placement, placement_of, position_bins
from ..forward.run_set import RunSet, run_set_of
from ..forward.sizes import phased_in, size_posterior, size_prior, with_sizes
from ..forward.sources import Source, sources_in
from ..forward.temporal import is_timed
from ..forward.usable import usable_runs
from ..likelihoods.aperture import PositionBins
from ..likelihoods.sky_shape import sky_shape
from ..utils.limits import check_limit
from ..utils.types import Array

#: Groups and bins are chosen for this power law, so that they stay put as parameters change.
REFERENCE_INDEX, REFERENCE_FLUX = 2.5, 1e-11


def reference_spectrum(true_edges: Array) -> Array:
    """Return that power law's flux in cm⁻² s⁻¹, in bins with these ``true_edges`` in TeV."""
    return -np.diff(true_edges ** (1 - REFERENCE_INDEX)) * REFERENCE_FLUX


class Key(NamedTuple):
    """All that a `Built` follows from, but for the datasets' maps. The lists are by dataset."""

    run_sets: list[RunSet]
    checksums: list[int]
    bins: PositionBins
    #: By run: the Off regions that hold a source.
    left_out: list[tuple[int, ...]]
    #: Datasets with different numbers here have different light, so their cells never merge.
    pools: list[int]


class Built:
    """The one likelihood of some ``datasets``, which follows from their ``maps`` and a ``key``."""

    def __init__(
        self, datasets: Sequence[SpectrumDatasetOnOff], maps: list[MapValues], key: Key
    ) -> None:
        self.maps, self.key = maps, key
        #: The state of the models that have last been checked outside a fit.
        self.checked: list[tuple] = []
        for dataset in datasets:
            check_dataset(dataset)
        spectrum = reference_spectrum(maps[0].true_edges)
        self.runs = usable_runs(datasets, lambda _: spectrum)
        if not self.runs:
            return
        check_scoring(self.runs)
        slots = common_slots(self.runs, [each.edges for each in maps])
        cells = joined(self.runs, slots, key.bins, is_timed([each.run for each in self.runs]))
        pools = cells.pool * len(datasets) + np.take(key.pools, cells.dataset)
        self.cells = replace(cells, pool=pools)
        check_limit(
            "cells × true-energy bins in a fit",
            self.cells.response.size,
            "Use a coarser energy axis or true-energy axis.",
        )
        check_cuts(self.cells)
        self._reference = [Source("reference", np.tile(spectrum, (len(self.runs), 1)))]
        self.model, self.layout = build(self.cells, self._reference, WIDEST_IN_FITS)
        #: In cm² s, as (run, true energy).
        self.exposure = np.array([each.response[:, each.used].sum(axis=1) for each in self.runs])

    def sources(
        self, datasets: Sequence[SpectrumDatasetOnOff], placements: Sequence[Placement]
    ) -> list[Source]:
        """Return the ``datasets``' models as they are now, given their ``placements``."""
        in_any = functools.cache(lambda model: whole_flux(model, datasets[0]))

        def flux(index: int, model: SkyModel) -> Array:
            dataset = datasets[index]
            return in_any(model) if dataset.psf is None else placements[index].flux(model, dataset)

        measured = [each.models for each in placements]
        sources = sources_in(self.runs, placements, flux, measured, self.cells.clocks, in_fit=True)
        # Models at one place have one size, and a stated point among them settles it.
        at_centre = [model for each in placements for model in each.scored()]
        is_open = at_centre and all(model.spatial_model is None for model in at_centre)
        return with_sizes(sources, self._sizes) if is_open else sources

    @functools.cached_property
    def _sizes(self) -> dict[float, float]:
        """The prior of an unknown size. It is a point's, unless the events alone show a width."""
        prior = size_prior(self.cells)
        if len(prior) == 1:
            return prior
        return phased_in(prior, size_posterior(self.model, self.layout, self._reference))


def has_data(dataset: SpectrumDatasetOnOff) -> bool:
    """Return whether a ``dataset`` has Off counts, and runs or counts."""
    return dataset.counts_off is not None and bool(
        run_set_of(dataset).runs or dataset.counts.data.any()
    )


def families(datasets: Iterable[SpectrumDatasetOnOff]) -> list[list[SpectrumDatasetOnOff]]:
    """Sort ``datasets`` into those that share one likelihood, as their stack would.

    They are of one telescope, and have one On region's centre and one true-energy axis.
    """
    result = defaultdict(list)
    for dataset in filter(has_data, datasets):
        runs = run_set_of(dataset).runs
        telescopes = frozenset(str(run.on.meta.get("TELESCOP")) for run in runs)
        centres = frozenset(np.round(x.geometry.centre, 3).tobytes() for x in runs if x.geometry)
        true_axis = np.log(axis_edges(dataset.exposure, "energy_true")).round(4).tobytes()
        result[telescopes, centres, true_axis, is_timed(runs)].append(dataset)
    return list(result.values())


def placement_in_fit(dataset: SpectrumDatasetOnOff) -> Placement:
    """Place every model that states where it is, so that a scan of a frozen position has no step.

    Only for an uncorrected exposure is a frozen one meant to give the flux within the region.
    """
    is_uncorrected = any(run.is_uncorrected for run in run_set_of(dataset).runs)
    models = [each for each in dataset.models or () if getattr(each, "spatial_model", None)]
    stated = [x for x in models if sky_shape(x.spatial_model).position and not is_uncorrected]
    return placement_of(dataset, [*stated, *filter(has_free_place, models)])


def built_for(datasets: Sequence[SpectrumDatasetOnOff], placements: Sequence[Placement]) -> Built:
    """Return what the first of a family keeps, or build anew if its maps or its key differ."""
    run_sets, maps = list(map(run_set_of, datasets)), list(map(MapValues.of, datasets))
    runs = [run for each in run_sets for run in each.runs]
    checksums = [events.checksum() for run in runs for events in (run.on, run.off)]
    bins = position_bins(datasets, placements, PositionBins.RINGS_OF_PIXELS)
    shapes = ([sky_shape(model.spatial_model) for model in sky_models(x)] for x in datasets)
    left_out = [
        regions_with(x, run) for x, y in zip(shapes, run_sets, strict=True) for run in y.runs
    ]
    key = Key(run_sets, checksums, bins, left_out, _pools(placements, is_timed(runs)))
    kept = vars(datasets[0]).get("_built")
    if not (kept and kept.key == key and all(map(MapValues.equals, maps, kept.maps))):
        kept = vars(datasets[0])["_built"] = Built(datasets, maps, key)
    return kept


def _pools(placements: Sequence[Placement], has_times: bool) -> list[int]:
    """Return `Key.pools`. If the time is no mark, only its own cells tell a dataset's light."""
    numbers: dict[tuple, int] = {}
    result = []
    for index, each in enumerate(placements):
        varies = not has_times and any(model.temporal_model for model in each.models)
        kind = frozenset(each.models), index if varies else None
        result.append(numbers.setdefault(kind, len(numbers)))
    return result
