"""The dataset that keeps its events."""

import os
from collections.abc import Iterable, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import NoReturn

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time
from gammapy.data import GTI, EventList
from gammapy.datasets import DATASET_REGISTRY, MapDataset, SpectrumDataset, SpectrumDatasetOnOff
from gammapy.maps import MapAxis, RegionGeom, RegionNDMap
from gammapy.modeling.models import DatasetModels, SkyModel
from gammapy.stats import FIT_STATISTICS_REGISTRY
from matplotlib.axes import Axes

from ..checks.field import residual_image
from ..checks.templates import check_templates
from ..forward.events import to_event_list
from ..forward.maps import MapValues, alpha_of, axis_edges, map_like, mask_of, values_of
from ..forward.run import Run
from ..forward.run_set import HoldsRuns, RunSet, put_runs
from ..likelihoods.core import MarkLikelihood, check_likelihood, identity_of
from ..likelihoods.psf import source_of
from ..utils.files import read_fits, write_fits
from ..utils.limits import check_alpha_error
from ..utils.random import generator
from ..utils.times import gti_intervals, joined_gti, to_gti, union
from ..utils.types import Array, Seed
from ..visualization.field import plot_fields
from . import io, stacking, time_selection
from .built import Built
from .evaluator import use_region_evaluators
from .fake import fake_runs
from .refill import fill_maps, renew_alpha
from .statistic import BasilFitStatistic, prepare_fit

MAPS = ("counts", "counts_off", "acceptance", "acceptance_off", "exposure", "mask_safe", "mask_fit")
MEMBERS = (*MAPS, "psf", "edisp", "gti", "meta_table", "meta")


class BasilDataset(SpectrumDatasetOnOff, HoldsRuns):
    """A `~gammapy.datasets.SpectrumDatasetOnOff` that keeps its events and weighs them in fits.

    Get one from `BasilMaker`, `read` or `create`. Its ``stat_type`` is ``"basil"``. A stack keeps
    each run's own events, PSF, alpha, threshold and likelihood. Methods that would lose the
    events refuse, except for the conversions to Gammapy's own classes.

    Examples
    --------
    >>> from gammapy_basil.simulation.examples import simulated_dataset
    >>> dataset = simulated_dataset()
    >>> len(dataset.events.table) == int(dataset.counts.data.sum())
    True
    >>> dataset.alpha_error = 0.02
    >>> from gammapy.datasets import Datasets
    >>> Datasets(dataset).stat_sum() < 0  # the model fits better than no source at all
    True
    """

    tag = "BasilDataset"
    counts: RegionNDMap
    counts_off: RegionNDMap | None
    _gtis: list[GTI]
    _meta_tables: list[Table]
    #: What the statistic has built of its data. It is neither copied nor pickled.
    _built: Built | None = None

    def __init__(
        self, *args: object, stat_type: str = "basil", background: object = None, **kwargs: object
    ) -> None:
        # SpectrumDatasetMaker passes a background model, which On/Off data have no use for.
        self._run_set = RunSet()
        super().__init__(*args, stat_type=stat_type, **kwargs)

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_built": None}

    @classmethod
    def _from_plain(
        cls, plain: SpectrumDatasetOnOff, runs: list[Run] | RunSet, name: str | None, stat_type: str
    ) -> "BasilDataset":
        dataset = cls(name=name, stat_type=stat_type, **members(plain))
        put_runs(dataset, runs)
        return dataset

    def _plain(self, name: str | None = None) -> SpectrumDatasetOnOff:
        """Return the counts alone, sharing the maps."""
        return SpectrumDatasetOnOff(name=name or self.name, **members(self))

    @property
    def _runs(self) -> tuple[Run, ...]:
        return self._run_set.runs

    @property
    def models(self) -> DatasetModels | None:
        """The models that are set on it."""
        # This is all that Gammapy asks of a dataset before a minimiser has copied the parameters.
        prepare_fit()
        return super().models

    @models.setter
    def models(self, models: Iterable[SkyModel] | SkyModel | None) -> None:
        SpectrumDatasetOnOff.models.fset(self, models)

    @property
    def events(self) -> EventList:
        """The On events, with all their columns and ``THETA2`` in deg². A stack gives a copy."""
        return to_event_list([run.on for run in self._runs])

    @property
    def events_off(self) -> EventList:
        """The Off events, with ``THETA2`` measured from the centre of each one's own region.

        Those of a whole field have no region, and are given places drawn from the fitted background
        in the On region. Their ``RA`` and ``DEC`` stay their own.
        """
        return to_event_list([run.off for run in self._runs])

    @property
    def alpha_error(self) -> float | list[float]:
        """The relative uncertainty of alpha, such as 0.01; a list for runs that differ.

        Setting it changes it for all runs. They all err together, each by its own amount.
        """
        each = [run.alpha_error for run in self._runs] or [0.0]
        return each[0] if len(set(each)) == 1 else each

    @alpha_error.setter
    def alpha_error(self, value: float) -> None:
        error = check_alpha_error(value)
        if error and not self._runs:
            raise ValueError(
                f"Dataset {self.name} has no runs yet, and each run keeps its own alpha_error. "
                "Give it to BasilMaker, or set it after stacking."
            )
        runs = (replace(run, alpha_error=error) for run in self._runs)
        self._run_set = self._run_set.with_runs(runs)

    @property
    def likelihood(self) -> MarkLikelihood | list[MarkLikelihood | None] | None:
        """What scores the events, or None for counts alone, and a list for runs that differ.

        Setting it changes it for all runs. If it has another spatial model, the exposure's
        containment correction becomes that model's.
        """
        each = [run.likelihood for run in self._runs] or [None]
        return each[0] if len(set(map(identity_of, each))) == 1 else each

    @likelihood.setter
    def likelihood(self, value: MarkLikelihood | None) -> None:
        check_likelihood(value)
        for run in self._runs:
            is_safe = mask_of(self, self.mask_safe)[run.bins(axis_edges(self.counts))]
            true_edges = axis_edges(self.exposure, "energy_true")
            check_templates(replace(run, likelihood=value), true_edges, is_safe)
        if all(source_of(run.likelihood).digest == source_of(value).digest for run in self._runs):
            runs = [replace(run, likelihood=value) for run in self._runs]
            self._run_set = self._run_set.with_runs(runs)
            return
        old = self._run_set.checked(MapValues.of(self), self.name)
        runs = [run.for_source_of(value) for run in old]
        fill_maps(self, old, runs)
        put_runs(self, runs)
        self.models = self.models  # their evaluators hold the old responses

    @property
    def background(self) -> RegionNDMap | None:
        """Alpha times the Off counts; the smallest positive float in place of 0.

        For any statistic but WStat, `~gammapy.makers.SafeMaskMaker` masks bins whose background is
        0. That would drop bins for having no Off event, and bias the flux.
        """
        if self.counts_off is None:
            return None
        values = values_of(self.alpha) * values_of(self.counts_off)
        return map_like(
            self.counts, np.where(values == 0, np.finfo(float).smallest_subnormal, values)
        )

    @property
    def excess(self) -> RegionNDMap:
        """The On counts less alpha times the Off counts."""
        return self._plain().excess

    # Gammapy merges GTIs and meta tables at each step of a stack, which is quadratic in the runs.
    @property
    def gti(self) -> GTI | None:
        """The good time intervals."""
        if len(self._gtis) > 1:
            self._gtis = [joined_gti(self._gtis)]
        return self._gtis[0] if self._gtis else None

    @gti.setter
    def gti(self, value: GTI | None) -> None:
        if len(self._runs) > 1:
            raise ValueError("A stack's GTI is that of its runs. Set each run's before stacking.")
        runs = (replace(run, gti=gti_intervals(value)) for run in self._runs)
        self._run_set = self._run_set.with_runs(runs)
        self._gtis = [] if value is None else [value]

    @property
    def meta_table(self) -> Table | None:
        """The observations' metadata."""
        if len(self._meta_tables) > 1:
            self._meta_tables = [stacking.joined_meta_table(self._meta_tables)]
        return self._meta_tables[0] if self._meta_tables else None

    @meta_table.setter
    def meta_table(self, value: Table | None) -> None:
        self._meta_tables = [] if value is None else [value]

    @classmethod
    def create(cls, geom: RegionGeom, *args: object, **kwargs: object) -> "BasilDataset":
        """Create an empty dataset, such as the reference of a `~gammapy.makers.DatasetsMaker`.

        The arguments are those of `gammapy.datasets.SpectrumDataset.create`.
        """
        if not geom.is_region:
            raise TypeError("A BasilDataset is 1D, and needs a RegionGeom.")
        dataset = super().create(geom, *args, **kwargs)
        dataset.psf = None
        return dataset

    @classmethod
    def from_map_dataset(
        cls, dataset: MapDataset, *args: object, **kwargs: object
    ) -> "BasilDataset":
        """Convert an empty dataset. One with counts is refused, since its events are unknown."""
        if dataset.counts is not None and dataset.counts.data.any():
            _refuse(
                "Counts cannot be turned into events", "Use BasilMaker().run(dataset, observation)."
            )
        return super().from_map_dataset(dataset, *args, **kwargs)

    def stack(self, other: "BasilDataset", nan_to_num: bool = True) -> None:
        """Add another dataset in place. Each counts within its own safe mask and fit range only.

        Parameters
        ----------
        other : `BasilDataset`
            On the same energy axes.
        nan_to_num : bool, optional
            For Gammapy's callers. NaN within the safe range is an error, and elsewhere is dropped.
        """
        if not isinstance(other, BasilDataset):
            raise TypeError(
                f"A {type(other).__name__} has no events and cannot be stacked on a BasilDataset. "
                "Pass it through BasilMaker, or analyse the two jointly."
            )
        parts = [dataset for dataset in (self, other) if dataset.counts_off is not None]
        stacking.stack(self, other)
        self._gtis = [gti for dataset in parts for gti in dataset._gtis]  # noqa: SLF001
        self._meta_tables = [t for dataset in parts for t in dataset._meta_tables]  # noqa: SLF001
        self.models = self.models  # their evaluators hold the old responses

    def to_masked(self, name: str | None = None, nan_to_num: bool = True) -> "BasilDataset":
        """Return a copy with nothing outside the safe mask."""
        dataset = super().to_masked(name=name, nan_to_num=nan_to_num)
        dataset.stat_type = self.stat_type
        return dataset

    def slice_by_idx(self, slices: dict[str, slice], name: str | None = None) -> "BasilDataset":
        """Return a range of energy bins with their events, for ``{"energy": slice(a, b)}``."""
        span = slices.get("energy", slice(None))
        if set(slices) - {"energy"} or not isinstance(span, slice) or span.step not in (None, 1):
            _refuse(
                "Only a range of reconstructed energy can be sliced",
                "Give {'energy': slice(a, b)}.",
            )
        # Datasets.slice_by_energy drops a dataset that raises a ValueError, so nothing is checked
        # here. A fault stays in the slice, and is reported when the slice is used.
        plain = self._plain().slice_by_idx(slices)
        cropped = (run.cropped(axis_edges(plain.counts)) for run in self._runs)
        seen = self._run_set.alpha_seen
        runs = RunSet(tuple(filter(None, cropped)), None if seen is None else seen[span])
        return self._from_plain(plain, runs, name, self.stat_type)

    def select_time(
        self, interval: Time | Sequence[Time], name: str | None = None
    ) -> "BasilDataset":
        """Return the dataset of an interval, with its events and its share of the exposure.

        Each run keeps its responses, and its alpha. As with a slice, the models are not passed on.

        Parameters
        ----------
        interval : `~astropy.time.Time` or pair of them
            The start and the stop, in any time scale, such as one of the Bayesian blocks.
        name : str, optional
            Of the new dataset.

        Returns
        -------
        `BasilDataset`
        """
        whole = self._run_set.checked(MapValues.of(self), self.name)
        runs, plain = (
            time_selection.runs_within(whole, interval, self.name),
            deepcopy(self._plain()),
        )
        fill_maps(plain, whole, runs)
        plain.gti = to_gti(union(np.concatenate([run.gti for run in runs])), self.gti)
        return self._from_plain(plain, runs, name, self.stat_type)

    def resample_energy_axis(self, energy_axis: MapAxis, name: str | None = None) -> "BasilDataset":
        """Return the safe bins summed onto a coarser axis. Events keep their densities."""
        plain = self._plain()
        if self.counts_off is None:
            plain.counts_off = map_like(self.counts, 0 * values_of(self.counts))
        plain = plain.resample_energy_axis(energy_axis)
        # Gammapy's alpha is undefined in a bin without Off counts.
        with np.errstate(all="ignore"):
            total = map_like(
                self.counts, np.nan_to_num(values_of(self.acceptance) / alpha_of(self), posinf=0)
            )
        summed = values_of(total.resample_axis(energy_axis, weights=self.mask_safe))
        plain.acceptance_off = map_like(
            plain.counts,
            np.where(values_of(plain.counts_off) > 0, values_of(plain.acceptance_off), summed),
        )
        if self.counts_off is None:
            plain.counts_off = None
        cropped = (run.cropped(axis_edges(plain.counts)) for run in stacking.safe_runs(self))
        return self._from_plain(plain, list(filter(None, cropped)), name, self.stat_type)

    def downsample(
        self, factor: int, axis_name: str | None = None, name: str | None = None
    ) -> "BasilDataset":
        """Return the dataset with every ``factor`` energy bins merged."""
        if axis_name not in (None, "energy"):
            _refuse(f"Axis {axis_name} cannot be downsampled", "Use axis_name='energy'.")
        return self.resample_energy_axis(self.counts.geom.axes["energy"].downsample(factor), name)

    def cutout(
        self,
        position: SkyCoord | None = None,
        width: u.Quantity | None = None,
        mode: str = "trim",
        name: str | None = None,
    ) -> "BasilDataset":
        """Return the whole spectrum, which has no pixels to cut.

        `~gammapy.makers.DatasetsMaker` asks this of its reference dataset.
        """
        runs = self._run_set.with_runs(self._runs)
        return self._from_plain(deepcopy(self._plain()), runs, name, self.stat_type)

    def info_dict(self, in_safe_data_range: bool = True) -> dict[str, object]:
        """Return Gammapy's summary, whose ``excess`` and ``sqrt_ts`` are of the plain counts.

        The added key ``sqrt_ts_type`` says so. `BasilFluxPointsEstimator` gives the significance
        of the weighed events. ``stat_sum`` is theirs, or NaN if they cannot be scored.
        """
        try:
            info = super().info_dict(in_safe_data_range)
        except ValueError:  # printing a dataset must work when it is at fault, most of all
            info = self._plain_with_models().info_dict(in_safe_data_range)
            info |= {"stat_type": self.stat_type, "stat_sum": np.nan}
        return info | {"sqrt_ts_type": "plain counts (Li & Ma), not BASiL"}

    def _plain_with_models(self) -> SpectrumDatasetOnOff:
        plain = self._plain()
        plain.models = self.models
        use_region_evaluators(plain, self)
        return plain

    def npred_signal(
        self, model_names: str | list[str] | None = None, stack: bool = True
    ) -> RegionNDMap:
        """Return the expected signal counts, of the models that the likelihood counts."""
        use_region_evaluators(self, self)
        return super().npred_signal(model_names, stack)

    def pad(self, *args: object, **kwargs: object) -> NoReturn:
        """Refuse: a spectrum has no pixels to add."""
        _refuse("A spectrum cannot be padded", "Reduce the observation on a wider axis.")

    def reset_data_cache(self) -> NoReturn:
        """Refuse: the maps would be gone for good."""
        _refuse("Nothing in this dataset is loaded lazily", "Delete it to free its memory.")

    def to_region_map_dataset(self, *args: object, **kwargs: object) -> NoReturn:
        """Refuse: the Off regions hold for this On region only."""
        _refuse("The On region cannot be changed", "Reduce the observation with the other region.")

    def to_spectrum_dataset(self, name: str | None = None) -> SpectrumDataset:
        """Return a `~gammapy.datasets.SpectrumDataset`: the counts, with a known background."""
        return self._plain().to_spectrum_dataset(name=name)

    def plot_residuals(self, *args: object, **kwargs: object) -> Array:
        """Plot the residuals of each run's field, after `FieldBackgroundMaker`.

        Returns
        -------
        `~numpy.ndarray`
            The axes, one for each run. There are no arguments.
        """
        images = [residual_image(run) for run in self._runs if run.field]
        if not images or args or kwargs:
            _refuse(
                "A spectrum has no spatial residuals but those of FieldBackgroundMaker, which are "
                "plotted without arguments",
                "Use plot_residuals_spectral or plot_fit.",
            )
        return plot_fields(images)

    def plot_residuals_spectral(self, *args: object, **kwargs: object) -> Axes:
        """Plot the counts' residuals, with the arguments of the base class's method."""
        return self._plain_with_models().plot_residuals_spectral(*args, **kwargs)

    def fake(
        self,
        npred_background: RegionNDMap,
        random_state: Seed = "random-seed",
        *,
        likelihood: MarkLikelihood | None = None,
    ) -> None:
        """Replace the events and the counts with a simulation of the current models.

        The events have energies, times, positions, the likelihood's columns, and ``IS_SIGNAL``.

        Parameters
        ----------
        npred_background : `~gammapy.maps.RegionNDMap`
            The expected background counts in the On region, per energy bin.
        random_state : int or `~numpy.random.Generator`, optional
            The seed, or anything else that Gammapy takes.
        likelihood : `EventLikelihood`, optional
            The true distributions, if they are not those that the dataset is analysed with.
        """
        check_likelihood(likelihood)
        if not self._runs:
            raise ValueError(
                f"Dataset {self.name} knows no observation to simulate. Pass it through "
                "BasilMaker, with an observation from Observation.create if there are no data."
            )
        background = values_of(npred_background)
        if (
            background.size != self.counts.data.size
            or not 0 <= background.min() <= background.max() < np.inf
        ):
            raise ValueError("npred_background must hold one finite count ≥ 0 per energy bin.")
        maps = MapValues.of(self)
        # Masking and stacking leave no alpha outside the safe range, and so no events.
        background = background * (maps.is_safe | np.isfinite(maps.alpha))
        runs = self._run_set.following(maps, self.name)
        runs = fake_runs(self, runs, background, likelihood, generator(random_state))
        counts = np.sum([run.counts(axis_edges(self.counts)) for run in runs], axis=0)
        self.counts, self.counts_off = (map_like(self.counts, each) for each in counts)
        if len(runs) > 1:
            renew_alpha(self, runs)
        put_runs(self, runs)

    def to_hdulist(self) -> fits.HDUList:
        """Return the maps in Gammapy's GADF layout, followed by the events and likelihoods."""
        plain = self._plain(io.file_name(self.name))
        return io.to_hdulist(plain, self.name, self._run_set, self.stat_type)

    @classmethod
    def from_hdulist(
        cls, hdulist: fits.HDUList, name: str | None = None, format: str = "gadf"
    ) -> "BasilDataset":
        """Build from what `to_hdulist` returns."""
        _check_format(format)
        plain, runs, content = io.from_hdulist(hdulist, hdulist.filename() or "The HDU list")
        return cls._from_plain(plain, runs, name or content["name"], content["stat_type"])

    def write(
        self,
        filename: str | os.PathLike[str],
        overwrite: bool = False,
        format: str = "gadf",
        checksum: bool = False,
    ) -> None:
        """Write one FITS file, which plain Gammapy opens as the counts.

        Parameters
        ----------
        filename : str or `~pathlib.Path`
            The file.
        overwrite : bool, optional
            Whether an existing file may be replaced.
        format : {"gadf"}, optional
            OGIP has no place for events, and is refused.
        checksum : bool, optional
            Whether to add FITS checksums.
        """
        _check_format(format)
        write_fits(self.to_hdulist(), filename, overwrite, checksum)

    @classmethod
    def read(
        cls,
        filename: str | os.PathLike[str],
        format: str | None = None,
        checksum: bool = False,
        name: str | None = None,
    ) -> "BasilDataset":
        """Read a file made by `write`.

        Parameters
        ----------
        filename : str or `~pathlib.Path`
            The file.
        format : {"gadf"}, optional
            As for `write`.
        checksum : bool, optional
            Whether to verify its FITS checksums.
        name : str, optional
            A name in place of the stored one.

        Returns
        -------
        `BasilDataset`
        """
        return cls.from_hdulist(read_fits(filename, checksum), name, format or "gadf")

    def to_dict(self) -> dict[str, str]:
        """Return this dataset's entry for `gammapy.datasets.Datasets.write`."""
        return {"name": self.name, "type": self.tag, "filename": f"{io.file_name(self.name)}.fits"}

    @classmethod
    def from_dict(cls, data: dict[str, str], **kwargs: object) -> "BasilDataset":
        """Read an entry for `gammapy.datasets.Datasets.read`. Nothing is loaded lazily."""
        return cls.read(data["filename"], name=data["name"])


def members(dataset: SpectrumDatasetOnOff) -> dict[str, object]:
    """Return the arguments that give another dataset the same maps and metadata."""
    return {key: getattr(dataset, key) for key in MEMBERS}


def _refuse(reason: str, cure: str) -> NoReturn:
    raise NotImplementedError(f"{reason}. {cure}")


def _check_format(format: str) -> None:
    if format != "gadf":
        raise ValueError(
            f"The format {format!r} has no place for events. Use 'gadf'. For the counts alone, "
            "open that file with SpectrumDatasetOnOff.read(filename, format='gadf') and write "
            "the result."
        )


FIT_STATISTICS_REGISTRY["basil"] = BasilFitStatistic
DATASET_REGISTRY.append(BasilDataset)
