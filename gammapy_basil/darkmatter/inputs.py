"""A target's datasets, checked and sorted by instrument."""

import copy
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from gammapy.astro.darkmatter import (
    DarkMatterAnnihilationSpectralModel,
    DarkMatterDecaySpectralModel,
)
from gammapy.datasets import SpectrumDatasetOnOff
from gammapy.modeling.models import PowerLawSpectralModel, SkyModel

from ..checks.places import check_places
from ..checks.repeats import TELLING_COUNTS
from ..checks.runs import warn_of_missing_off
from ..forward.fluxes import has_free_place, sky_models
from ..forward.maps import MapValues, values_of
from ..forward.placement import MISPLACED, Placement, placement_of
from ..forward.run_set import run_set_of
from ..likelihoods.sky_shape import sky_shape
from ..utils.times import gti_intervals
from .halo import check_halo
from .target import DarkMatterTarget

DARK_MATTER_MODELS = DarkMatterAnnihilationSpectralModel, DarkMatterDecaySpectralModel


class Prepared(NamedTuple):
    """One dataset, with a model for the dark matter before those of any known sources."""

    dataset: SpectrumDatasetOnOff
    maps: MapValues
    placement: Placement
    #: Whether its Off counts are expected ones.
    is_forecast: bool

    @property
    def telescopes(self) -> frozenset[str]:
        """Those that its meta table names."""
        table = self.dataset.meta_table
        is_named = table is not None and "TELESCOP" in table.colnames
        return frozenset(np.ravel(table["TELESCOP"]).tolist() if is_named else ())


def prepared(target: DarkMatterTarget, name: str) -> list[list[Prepared]]:
    """Return the datasets of a ``target`` with this ``name``, a list for each instrument.

    The datasets of one list share their errors of alpha and of the PSF. Forecasts have their own.
    """
    source = SkyModel(PowerLawSpectralModel(), target.halo, name=f"dark matter in {name}")
    warn_of_missing_off(target.datasets)
    kinds = defaultdict(list)
    for original in (each for each in target.datasets if each.counts_off is not None):
        dataset = copy.copy(original)
        known = [
            x for x in sky_models(dataset) if not isinstance(x.spectral_model, DARK_MATTER_MODELS)
        ]
        dataset.models = [source, *known]
        # As a model that may move, a halo gets its whole flux whatever the likelihood's shape is.
        moving = [source] if target.halo else []
        placement = placement_of(dataset, [*moving, *filter(has_free_place, known)])
        if source not in placement.models:
            raise ValueError(
                f"The halo of {name} lies outside the On region of dataset {dataset.name}. Check "
                "its position and frame."
            )
        each = Prepared(dataset, MapValues.of(dataset), placement, _is_forecast(dataset))
        kinds[each.telescopes, each.is_forecast].append(each)
    every = [each for kind in kinds.values() for each in kind]
    check_halo(source, name, [x.dataset for x in every], [x.placement for x in every])
    _check_models(source, name, every)
    return list(kinds.values())


def _is_forecast(dataset: SpectrumDatasetOnOff) -> bool:
    """Return whether a dataset's Off counts are a model's, and it has nothing else."""
    runs, off = run_set_of(dataset).runs, values_of(dataset.counts_off)
    if dataset.counts.data.any() or any(len(run.on) + len(run.off) for run in runs):
        return False
    return bool(off.any() if runs else (off % 1).any())


def _check_models(source: SkyModel, name: str, every: Sequence[Prepared]) -> None:
    for each in every:
        for model in each.placement.models[1:]:
            if _is_at_place_of(source, model, each.dataset):
                raise ValueError(
                    f"Model {model.name} lies at the very place of {name}, and would take its "
                    "signal. If it is left from a fit, set datasets.models = None. If it is "
                    "another source, give it its own spatial model."
                )
            if model.temporal_model is not None:
                raise ValueError(
                    f"Model {model.name} in the On region of {name} varies in time. Give it its "
                    "mean flux and no temporal model."
                )
    check_places([each.dataset for each in every], [each.placement for each in every])


def _is_at_place_of(source: SkyModel, model: SkyModel, dataset: SpectrumDatasetOnOff) -> bool:
    """Return whether a ``model`` has the ``source``'s place. A point within a halo has its own."""
    halo, spatial, geom = source.spatial_model, model.spatial_model, dataset.counts.geom
    if spatial is None or (halo is None and geom.region is None):
        return True
    own = sky_shape(spatial)
    if own.position is None or own.is_extended != sky_shape(halo).is_extended:
        return False
    centre = geom.center_skydir if halo is None else halo.position
    return bool(centre.separation(spatial.position).deg <= MISPLACED)


def observed_times(datasets: Sequence[Prepared]) -> Iterator[tuple[str, float, float]]:
    """Yield each observed run's name, with the start and the stop of each good time in seconds."""
    for dataset, maps, _, is_forecast in datasets:
        runs = [(run.name, run.gti) for run in run_set_of(dataset).runs]
        if not runs:
            table = dataset.meta_table
            has_ids = table is not None and "OBS_ID" in table.colnames
            names = np.ravel(table["OBS_ID"]) if has_ids else [dataset.name]
            # OGIP files may have no ID. A copy under another name still has the same counts.
            if not has_ids and maps.n_on.sum() >= TELLING_COUNTS:
                names = [f"with the counts {zlib.crc32(np.r_[maps.n_on, maps.n_off].data):08x}"]
            gti = gti_intervals(dataset.gti)
            if len(names) > 1 and len(gti):  # a stack does not say which time is which run's
                gti = np.array([[gti.min(), gti.max()]])
            runs = [(str(name), gti) for name in names]
        for name, gti in () if is_forecast else runs:
            for start, stop in gti if len(gti) else [(-np.inf, np.inf)]:
                yield name, float(start), float(stop)
