"""The faintest source that some datasets would show, and the time that a source needs."""

import copy
import functools
import math

import astropy.units as u
import numpy as np
from astropy.table import Table
from gammapy.datasets import SpectrumDatasetOnOff
from gammapy.estimators import Estimator
from gammapy.modeling.models import PowerLawSpectralModel, SkyModel, SpectralModel

from ..forward.build import build
from ..forward.cells import longer
from ..forward.expected import Forecast, reaching
from ..forward.maps import axis_edges
from ..forward.run_set import run_set_of
from ..utils.times import gti_intervals
from .inputs import AnyDatasets, Inputs, checked
from .plan import Plan
from .selection import Selection
from .sources import source_model

#: What may set a bin's flux, by its name in Gammapy's table.
CRITERIA = "significance", "gamma", "bkg", "no exposure"
#: A detection is sought within this factor on the datasets' time.
LONGEST = 1e7


class BasilSensitivityEstimator(Estimator):
    """BASiL's sensitivity, in place of `~gammapy.estimators.SensitivityEstimator`.

    Nothing is simulated. The background is that of real Off events or, if `BasilMaker` was given
    an observation without events, that of the dataset's expected ``counts_off``.

    Parameters
    ----------
    spectral_model : `~gammapy.modeling.models.SpectralModel`, optional
        The spectrum that is sought. By default a power law with an index of 2.
    n_sigma : float, optional
        The √TS that the source must reach in half of the observations.
    gamma_min : float, optional
        The fewest gamma rays that it must give the On region.
    bkg_syst_fraction : float, optional
        The least ratio of its events to the background's, with both weighted as in the analysis.
    energy_edges : `~astropy.units.Quantity`, optional
        They snap to the datasets' energy axis, whose bins are the default. ``[1, np.inf] * u.TeV``
        gives the integral above a threshold.
    source : str or int, optional
        If the datasets have models: the one whose place, shape and light curve are sought. The
        others stay, as in a flux point.

    Examples
    --------
    >>> from gammapy_basil.simulation.examples import simulated_dataset
    >>> table = BasilSensitivityEstimator(energy_edges=[1, 10] * u.TeV).run(simulated_dataset())
    >>> table["criterion"].tolist(), bool(table["excess"][0] > 10)
    (['significance'], True)
    """

    tag = "BasilSensitivityEstimator"

    def __init__(
        self,
        spectral_model: SpectralModel | None = None,
        n_sigma: float = 5.0,
        gamma_min: float = 10,
        bkg_syst_fraction: float = 0.05,
        *,
        energy_edges: u.Quantity | None = None,
        source: int | str = 0,
    ) -> None:
        if spectral_model is None:
            spectral_model = PowerLawSpectralModel(index=2, amplitude="1 cm-2 s-1 TeV-1")
        self.spectral_model, self.n_sigma = spectral_model, n_sigma
        self.gamma_min, self.bkg_syst_fraction = gamma_min, bkg_syst_fraction
        self.energy_edges, self.source = energy_edges, source
        self._check()

    def run(self, dataset: AnyDatasets) -> Table:
        """Return the faintest source that is detected in each energy bin.

        Parameters
        ----------
        dataset : `BasilDataset`, or several
            Several are one joint analysis. Neither they nor their models are changed.

        Returns
        -------
        `~astropy.table.Table`
            Gammapy's columns: ``e_ref``, ``e_min``, ``e_max``, ``e2dnde``, the ``excess`` and the
            ``background`` in the On region, and the ``criterion`` that sets the flux. ``flux`` is
            its integral over the bin, and ``background_weighted`` the background that
            ``bkg_syst_fraction`` applies to. A bin with the criterion "no exposure" is NaN.
        """
        self._check()
        datasets, name = self._with_sought_model(checked(dataset))
        edges = _every_edge(datasets) if self.energy_edges is None else self.energy_edges
        plan = _plan(datasets, name, edges)
        rows = [self._faintest(each) for each in plan.selections]
        norm, excess, background, weighted = plan.gathered([x for x, _ in rows], np.nan, 4).T
        criterion = plan.gathered([x for _, x in rows], CRITERIA.index("no exposure"))

        axis, spectrum = plan.axes[0], self.spectral_model
        columns = {"e_ref": axis.center, "e_min": axis.edges_min, "e_max": axis.edges_max}
        columns["e2dnde"] = (norm * spectrum(axis.center) * axis.center**2).to("erg cm-2 s-1")
        columns |= {
            "excess": excess,
            "background": background,
            "criterion": np.take(CRITERIA, criterion),
        }
        columns["flux"] = (norm * spectrum.integral(axis.edges_min, axis.edges_max)).to("cm-2 s-1")
        table = Table(columns | {"background_weighted": weighted})
        for column in table.itercols():
            column.format = None if column.name == "criterion" else "5g"
        return table

    def time_to_detect(self, datasets: AnyDatasets) -> u.Quantity:
        """Return the live time in which the datasets' own model is detected.

        It is the time at which that model's flux is the sensitivity, with its floors, for the whole
        range of ``energy_edges`` or all safe energies. `spectral_model` is not used.

        Parameters
        ----------
        datasets : `BasilDataset`, or several
            With their models set. Each one's time changes by the same factor.

        Returns
        -------
        `~astropy.units.Quantity`
            The sum over the datasets, in hours.

        Raises
        ------
        ValueError
            If the error of alpha, or ``bkg_syst_fraction``, rules a detection out.
        """
        self._check()
        datasets = checked(datasets)
        edges = _every_edge(datasets) if self.energy_edges is None else self.energy_edges
        plan = _plan(datasets, self.source, u.Quantity(edges)[[0, -1]])
        inputs = plan.inputs
        if inputs.model.temporal_model is not None:
            raise ValueError(
                f"Model {inputs.model.name} has a light curve, so a longer observation is not more "
                "of the same. Take its temporal model off, or use run on datasets of each length."
            )
        (selection,) = plan.selections
        cells, sources = selection.cells()[0], selection.sources()

        @functools.cache
        def forecast(factor: float) -> Forecast:
            return Forecast(build(longer(cells, factor), sources)[1], sources)

        def sqrt_ts(factor: float) -> float:
            # Only expected counts can be multiplied. Real ones would bring their noise along.
            copies = factor if cells.is_planned.all() else min(factor, 1.0)
            return forecast(copies).sqrt_ts(1.0, factor / copies)

        now = forecast(1.0)
        ratio = now.excess / now.weighted_background(1.0)
        if ratio < self.bkg_syst_fraction:
            raise ValueError(
                f"No time detects {inputs.model.name}: it has {ratio:.2%} of the weighted "
                f"background, and bkg_syst_fraction asks for {self.bkg_syst_fraction:.2%}. Raise "
                "the energy threshold, or lower that floor."
            )
        start = (self.n_sigma / now.sqrt_ts(1.0)) ** 2
        factor = reaching(sqrt_ts, self.n_sigma, start, LONGEST)
        if factor is None:
            raise ValueError(
                f"No time detects {inputs.model.name}: with the errors of alpha, {LONGEST:.0e} "
                f"times these data give {sqrt_ts(LONGEST):.1f} sigma. Raise the "
                "energy threshold, or lower alpha_error if alpha is known better."
            )
        used = [inputs.datasets[index] for index in np.unique(cells.dataset)]
        return (
            max(factor, self.gamma_min / now.excess)
            * u.Quantity([*map(_live_time, used)], "h").sum()
        )

    def _faintest(self, selection: Selection) -> tuple[list[float], int]:
        """Return a bin's norm, excess, background and weighted background, and which `CRITERIA`."""
        cells, sources = selection.cells()[0], selection.sources()
        forecast = Forecast(build(cells, sources)[1], sources)
        norm = forecast.norm_for(self.n_sigma)
        weighted = forecast.weighted_background(norm)
        needs = [norm * forecast.excess, self.gamma_min, self.bkg_syst_fraction * weighted]
        values = [
            max(needs) / forecast.excess,
            max(needs),
            float(cells.alpha @ cells.n_off),
            weighted,
        ]
        return values, int(np.argmax(needs))

    def _with_sought_model(
        self, datasets: list[SpectrumDatasetOnOff]
    ) -> tuple[list[SpectrumDatasetOnOff], str]:
        """Return the ``datasets`` with `spectral_model` as their source's, and its name."""
        own = source_model(datasets, self.source) if any(x.models for x in datasets) else None
        sought = SkyModel(self.spectral_model, name="source")
        if own is not None:
            sought = SkyModel(self.spectral_model, own.spatial_model, own.temporal_model, own.name)
        result = list(map(copy.copy, datasets))  # which share their maps and events
        for each in result:
            each.models = (
                [sought if x is own else x for x in each.models or ()] if own else [sought]
            )
        return result, sought.name

    def _check(self) -> None:
        if not isinstance(self.spectral_model, SpectralModel):
            raise TypeError(
                f"spectral_model must be a SpectralModel; got {type(self.spectral_model).__name__}."
            )
        floors = self.gamma_min, self.bkg_syst_fraction
        if not (0 < self.n_sigma < math.inf and all(0 <= x < math.inf for x in floors)):
            raise ValueError(
                "n_sigma must be positive, and gamma_min and bkg_syst_fraction at least 0; got "
                f"{self.n_sigma}, {floors[0]} and {floors[1]}."
            )


def _every_edge(datasets: list[SpectrumDatasetOnOff]) -> u.Quantity:
    """Return the edges of all ``datasets``' energy bins, whose axes are aligned."""
    edges = np.sort(np.concatenate([axis_edges(each.counts) for each in datasets]))
    return edges[np.diff(np.log(edges), prepend=-np.inf) > 1e-4] * u.TeV


def _plan(datasets: list[SpectrumDatasetOnOff], source: int | str, edges: u.Quantity) -> Plan:
    inputs = Inputs(datasets, source, edges, allow_multiple_telescopes=True, is_forecast=True)
    plan = Plan.of_spectrum(inputs)
    if not plan.selections:
        raise ValueError(
            "The datasets have no exposure at these energies. Check energy_edges and the masks."
        )
    if not inputs.whole.every.n_off.any():
        raise ValueError(
            "The datasets have no Off counts, so their background is unknown. Give them the "
            "expected ones with SpectrumDatasetOnOff.from_spectrum_dataset, before BasilMaker."
        )
    return plan


def _live_time(dataset: SpectrumDatasetOnOff) -> u.Quantity:
    stated, runs = dataset.exposure.meta.get("livetime"), run_set_of(dataset).runs
    if stated is not None:
        return u.Quantity(stated, "s")
    seconds = sum(run.live_time for run in runs) or np.diff(gti_intervals(dataset.gti)).sum()
    if not seconds > 0:
        raise ValueError(f"Dataset {dataset.name} does not record its live time. Give it a GTI.")
    return seconds * u.s
