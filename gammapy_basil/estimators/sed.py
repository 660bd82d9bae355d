"""The flux-point estimator."""

import copy
from collections.abc import Callable, Sequence
from typing import TypedDict, TypeVar

import astropy.units as u
import numpy as np
from astropy.table import Table
from gammapy.datasets import SpectrumDatasetOnOff
from gammapy.estimators import Estimator
from gammapy.maps import LabelMapAxis, MapAxis
from gammapy.modeling import Parameter
from gammapy.modeling.models import Prior
from gammapy.utils.parallel import ParallelMixin
from matplotlib.axes import Axes

from ..checks.results import warn_of_results
from ..engine.posterior import FLAT
from ..forward.maps import mask_of, values_of
from ..utils.files import Content
from ..utils.parallel import check_backend, run_tasks
from ..utils.sky import icrs_of
from ..utils.types import Array
from ..visualization.distributions import energy_label
from ..visualization.theta2 import Detection, plot_detection
from .detection import detection
from .estimate import (
    Options,
    Result,
    estimate,
    event_probabilities,
    probability_within,
    with_best_fit,
)
from .inputs import AnyDatasets, Inputs, checked, require_events
from .io import Extras, StoredPoint
from .plan import PER_DATASET, Plan
from .plots import plot_diagnostics
from .points import BasilFluxPoints, with_extras
from .priors import PriorChoice
from .probabilities import probability_table
from .provenance import PROVENANCE, of_data, of_prior
from .selection import Selection

Outcome = TypeVar("Outcome")

OPTIONAL = {
    "errn-errp": ("norm_errn", "norm_errp"),
    "ul": (),  # always there
    "scan": ("stat_scan",),
    "sensitivity": ("norm_sensitivity",),
}


class Settings(TypedDict, total=False):
    """The arguments of `BasilFluxPointsEstimator`, which a subclass passes on."""

    energy_edges: u.Quantity
    sum_over_energy_groups: bool
    n_jobs: int | None
    parallel_backend: str | None
    allow_multiple_telescopes: bool
    source: int | str
    n_sigma: float
    n_sigma_ul: float
    n_sigma_sensitivity: float
    selection_optional: str | Sequence[str] | None
    norm: Parameter | dict[str, object] | None
    exposure_error: float
    prior: str | Prior | None
    fit: None
    reoptimize: bool


class BasilFluxPointsEstimator(Estimator, ParallelMixin):
    """BASiL flux points, in place of `~gammapy.estimators.FluxPointsEstimator`.

    ``norm`` is the posterior's mode, the errors reach the ends of its highest-density interval,
    and ``norm_ul`` is its quantile. The caller's datasets and models are not changed.

    Parameters
    ----------
    energy_edges : `~astropy.units.Quantity`, optional
        The points' edges, which snap to the datasets' energy axis.
    sum_over_energy_groups : bool, optional
        Whether to merge the energy bins within a point, even if they are well filled.
    n_jobs : int, optional
        The number of worker processes.
    parallel_backend : {"multiprocessing", "ray"}, optional
        Ray needs this package's ``ray`` extra.
    allow_multiple_telescopes : bool, optional
        Whether the datasets may come from different telescopes.
    source : str or int, optional
        The model to measure. The others' amplitudes are integrated out if they are free, within
        their bounds and priors, and are exact if frozen. In the datasets of another target, a model
        that shares its spectrum or amplitude is measured too.
    n_sigma : float, optional
        The interval holds the probability erf(n_sigma / √2): 68.27% by default.
    n_sigma_ul : float, optional
        The limit is the quantile at erf(n_sigma_ul / √2): 95.45% by default, and 95% at 1.96.
    n_sigma_sensitivity : float, optional
        The √TS that the sensitivity's flux is expected to give.
    selection_optional : str or list of str, optional
        Any of "errn-errp", "ul", "scan" and "sensitivity", or "all". Limits are computed anyway.
    norm : `~gammapy.modeling.Parameter` or dict, optional
        Its scan values are used. Its prior, and its bounds above 0, act as the prior.
    exposure_error : float, optional
        The relative uncertainty of the exposure, such as 0.1: log-normal, shared by a point's
        runs, and independent between points.
    prior : {"flat", "inverse-sqrt"} or `~gammapy.modeling.models.Prior`, optional
        The prior on the norm. By default it is flat, as in the paper.
    fit : None
        Refused if given, since nothing is minimised.
    reoptimize : bool, optional
        Whether to integrate the source's free position and size out of each point too. Their bounds
        and priors apply. Spectral shapes stay as they are.

    Examples
    --------
    >>> from gammapy_basil.simulation.examples import simulated_dataset
    >>> dataset = simulated_dataset()  # its model is the truth, so each norm should be near 1
    >>> estimator = BasilFluxPointsEstimator([1, 3.16, 10] * u.TeV)
    >>> points = estimator.run(dataset)
    >>> (abs(points.norm.data - 1) < 3 * points.norm_err.data).ravel().tolist()
    [True, True]
    """

    tag = "BasilFluxPointsEstimator"
    _available_selection_optional = list(OPTIONAL)  # noqa: RUF012

    def __init__(
        self,
        energy_edges: u.Quantity = [1, 10] * u.TeV,
        sum_over_energy_groups: bool = False,
        n_jobs: int | None = None,
        parallel_backend: str | None = None,
        allow_multiple_telescopes: bool = False,
        *,
        source: int | str = 0,
        n_sigma: float = 1,
        n_sigma_ul: float = 2,
        n_sigma_sensitivity: float = 5,
        selection_optional: str | Sequence[str] | None = None,
        norm: Parameter | dict[str, object] | None = None,
        exposure_error: float = 0.0,
        prior: str | Prior | None = None,
        fit: None = None,
        reoptimize: bool = False,
    ) -> None:
        check_backend(parallel_backend)
        self.energy_edges = energy_edges
        self.sum_over_energy_groups = sum_over_energy_groups
        self.n_jobs = n_jobs
        self.parallel_backend = parallel_backend
        self.allow_multiple_telescopes = allow_multiple_telescopes
        self.source = source
        self.n_sigma = n_sigma
        self.n_sigma_ul = n_sigma_ul
        self.n_sigma_sensitivity = n_sigma_sensitivity
        if isinstance(selection_optional, str):
            selection_optional = [selection_optional]
        self.selection_optional = [] if selection_optional is None else list(selection_optional)
        if not isinstance(norm, Parameter):
            scan = {"scan_min": 0.2, "scan_max": 5, "scan_n_values": 11, "interp": "log"}
            norm = Parameter(**{"name": "norm", "value": 1, **scan, **(norm or {})})
        self.norm: Parameter = norm
        self.exposure_error = exposure_error
        self.prior = prior
        self.fit = fit
        self.reoptimize = reoptimize
        self._options()

    def _prior_choice(self) -> PriorChoice:
        norm = self.norm
        if self.prior is not None and norm.prior is not None:
            raise ValueError("Both prior and norm.prior are set. Keep one.")
        prior = next((p for p in (self.prior, norm.prior) if p is not None), "flat")
        return PriorChoice(
            copy.deepcopy(prior), float(np.fmax(norm.min, 0)), float(np.fmin(norm.max, np.inf))
        )

    def _options(self) -> Options:
        """Check the settings, which may have changed since the estimator was made."""
        if self.fit is not None:
            raise ValueError(
                "fit cannot apply: the posterior is integrated, not minimised. Leave it out."
            )
        if self.norm.name != "norm" or self.norm.frozen:
            raise ValueError("norm must be a free Parameter with the name 'norm'.")
        if not 0 <= self.exposure_error <= 1:
            raise ValueError(
                f"exposure_error is a fraction from 0 to 1, such as 0.1; got {self.exposure_error}."
            )
        if not 0 < self.n_sigma_sensitivity < np.inf:
            raise ValueError(
                f"n_sigma_sensitivity must be positive; got {self.n_sigma_sensitivity}."
            )
        probability_within(self.n_sigma)
        probability_within(self.n_sigma_ul)
        selection = self.selection_optional
        return Options(
            self._prior_choice().density(),
            self.exposure_error,
            self.n_sigma,
            self.n_sigma_ul,
            self.n_sigma_sensitivity if "sensitivity" in selection else None,
            self._scan_values() if "scan" in selection else None,
        )

    def _scan_values(self) -> Array:
        values = np.asarray(self.norm.scan_values, dtype=float)
        # Gammapy's default range about a bare Parameter reaches below 0. It starts at 0 here.
        if values[0] == self.norm.scan_min < 0 < values[-1]:
            values = np.linspace(0, values[-1], values.size)
        if not (values >= 0).all():
            raise ValueError(
                "The norm's scan values must be ≥ 0: a negative flux has no posterior."
            )
        return values

    def _inputs(self, datasets: list[SpectrumDatasetOnOff], n_times: int | None = None) -> Inputs:
        settings = self.source, self.energy_edges, self.allow_multiple_telescopes, self.reoptimize
        return Inputs(datasets, *settings, self.sum_over_energy_groups, n_times)

    def _plan(self, datasets: AnyDatasets) -> Plan:
        return Plan.of_spectrum(self._inputs(checked(datasets)))

    def _map(
        self, function: Callable[[Selection, Options], Outcome], plan: Plan, options: Options
    ) -> list[Outcome]:
        tasks = [(selection, options) for selection in plan.selections]
        return run_tasks(function, tasks, self.n_jobs, self.parallel_backend, "Flux points")

    def run(self, datasets: AnyDatasets) -> BasilFluxPoints:
        """Estimate the flux points.

        Parameters
        ----------
        datasets : `~gammapy.datasets.Datasets`, list or `BasilDataset`
            With their models set. A plain `~gammapy.datasets.SpectrumDatasetOnOff` gives the
            posterior of its counts alone.

        Returns
        -------
        `BasilFluxPoints`
            A point without exposure, or at whose energies the model has no flux, is NaN, with
            ``success`` false.
        """
        options, plan = self._options(), self._plan(datasets)
        results = self._map(estimate, plan, options)
        findings = together = [x.findings for x in results]
        inputs = plan.inputs
        if inputs.free and len(plan.axes) > 1 and results:
            # A free flux is never below 0. In a sum of sparse bins, that would pass for a misfit.
            whole = Plan.of_spectrum(inputs)
            together = [estimate(each, options).findings for each in whole.selections]
        others = [model.name for model in inputs.others]
        warn_of_results(findings, plan.labels, others, together, inputs.geometry)
        return self._flux_points(plan, options, results)

    def _flux_points(
        self, plan: Plan, options: Options, results: Sequence[Result]
    ) -> BasilFluxPoints:
        """Put the points' results into Gammapy's maps."""
        optional = (q for key in OPTIONAL if key in self.selection_optional for q in OPTIONAL[key])
        maps = {}
        for name in ("norm", "norm_err", "norm_ul", *optional, "ts", "stat", "stat_null"):
            axes = [MapAxis.from_nodes(options.scan, name="norm")] if name == "stat_scan" else []
            values = [result.values[name] for result in results]
            data = plan.gathered(values, np.nan, *(axis.nbin for axis in axes))
            maps[name] = plan.as_map(data, *axes)
        success = plan.gathered([True] * len(results), False)
        names, by_dataset = self._finish_datasets(plan, success, plan.per_dataset(results))
        for name, data in zip(PER_DATASET, by_dataset, strict=True):
            maps[name] = plan.as_map(data, LabelMapAxis(names, name="dataset"))
        maps["success"] = plan.as_map(success)
        prior = self._prior_choice()
        entries = [
            StoredPoint(
                each.curve, options.exposure_error, each.posterior, each.findings.p_value, prior
            )
            for each in results
        ]
        meta = {
            "n_sigma": self.n_sigma,
            "n_sigma_ul": self.n_sigma_ul,
            "sed_type_init": "likelihood",
            "SED_TYPE": "likelihood",
            PROVENANCE: self._provenance(plan),
        }
        excess_ref = maps.pop("npred_excess_ref")
        spectrum = plan.inputs.model.spectral_model.copy()
        points = BasilFluxPoints(maps, spectrum, meta=meta, gti=plan.gti)
        return with_extras(points, Extras(plan.gathered(entries, None), excess_ref))

    def _provenance(self, plan: Plan) -> Content:
        inputs = plan.inputs
        found = {} if inputs.position is None else {"position": list(icrs_of(inputs.position))}
        return of_data(plan.used_runs(), inputs.datasets) | {
            **found,
            "source": inputs.model.name,
            "other_models": [model.name for model in inputs.others],
            "reoptimize": bool(self.reoptimize),
            "exposure_error": float(self.exposure_error),
            "prior": of_prior(self._prior_choice()),
            "interval_level": probability_within(self.n_sigma),
            "limit_level": probability_within(self.n_sigma_ul),
        }

    def _finish_datasets(
        self, plan: Plan, success: Array, per_dataset: Array
    ) -> tuple[list[str], Sequence[Array]]:
        """Fill in datasets that a point does not draw on, as Gammapy does."""
        inputs = plan.inputs
        expected = np.where(success[:, None], np.nan_to_num(per_dataset[1:]), np.nan)
        counts = np.zeros(expected.shape[1:], dtype=int)
        for index, dataset in enumerate(inputs.datasets):
            used = mask_of(dataset, dataset.mask_safe, dataset.mask_fit) & (
                dataset.counts_off is not None
            )
            counts[:, index] = np.diff(
                np.r_[0, np.cumsum(values_of(dataset.counts) * used)][inputs.binning.bins[index]]
            )
        return inputs.names, [counts, *expected]

    def signal_probabilities(self, datasets: AnyDatasets) -> Table:
        """Return the On events, with each one's probability of coming from the source.

        Parameters
        ----------
        datasets : `~gammapy.datasets.Datasets`, list or `BasilDataset`
            As for `run`.

        Returns
        -------
        `~astropy.table.Table`
            The events' columns, with ``DATASET``, ``RUN`` and ``SIGNAL_PROBABILITY``. The last is
            from the event's own flux point, and is masked for an event that is in none.
        """
        plan = self._plan(datasets)
        require_events(plan.inputs.datasets)
        return probability_table(plan, self._map(event_probabilities, plan, self._options()))

    def plot_diagnostics(
        self, datasets: AnyDatasets, figsize: tuple[float, float] | None = None
    ) -> Array:
        """Plot On events, Off events and the fitted model, for each point and variable.

        Each panel has the residuals below it, and gives the goodness of fit of the bins that it
        draws. `BasilFluxPoints.p_value` has wider bins, and combines a point's variables.

        Parameters
        ----------
        datasets : `~gammapy.datasets.Datasets`, list or `BasilDataset`
            As for `run`.
        figsize : tuple of float, optional
            In inches.

        Returns
        -------
        `~numpy.ndarray` of `~matplotlib.axes.Axes`
        """
        plan = self._plan(datasets)
        return plot_diagnostics(plan, self._options(), figsize)

    def plot_theta2(
        self,
        datasets: AnyDatasets,
        ax: Axes | None = None,
        *,
        theta_cut: u.Quantity | None = None,
        n_bins: int = 20,
    ) -> Axes:
        """Plot the detection: On and scaled Off events against θ², with the fitted model.

        θ is the distance from the source, and in the Off regions from the same place there.

        All the points count as one, from the first to the last of ``energy_edges``. The legend has
        the counts, α and the live time, and our √TS beside Li and Ma's significance after a cut.

        Parameters
        ----------
        datasets : `~gammapy.datasets.Datasets`, list or `BasilDataset`
            As for `run`.
        ax : `~matplotlib.axes.Axes`, optional
            Where to draw. By default, on a new figure.
        theta_cut : `~astropy.units.Quantity`, optional
            That cut's radius. By default the one that is expected to be best for the fitted
            model, so that no clump of events chooses it.
        n_bins : int, optional
            In θ².

        Returns
        -------
        `~matplotlib.axes.Axes`
        """
        return plot_detection(ax, self.detection(datasets, theta_cut=theta_cut, n_bins=n_bins))

    def detection(
        self, datasets: AnyDatasets, *, theta_cut: u.Quantity | None = None, n_bins: int = 20
    ) -> Detection:
        """Return the numbers that `plot_theta2` shows.

        Parameters
        ----------
        datasets, theta_cut, n_bins
            As for `plot_theta2`.

        Returns
        -------
        named tuple
            ``sqrt_ts`` is that of all points as one, and ``live_time`` is in hours. ``in_region``
            and ``in_cut`` have ``n_on``, ``n_off``, ``alpha`` and Li and Ma's ``significance``.
        """
        if not (isinstance(n_bins, int | np.integer) and 1 <= n_bins <= 1000):
            raise ValueError(f"n_bins must be a whole number from 1 to 1000; got {n_bins!r}.")
        inputs = self._inputs(self._in_time(require_events(checked(datasets))))
        if not inputs.runs:
            raise ValueError("No dataset has exposure in energy_edges. Check them and the masks.")
        options = Options(FLAT, 0.0, self.n_sigma, self.n_sigma_ul, None, None)
        result, best = with_best_fit(inputs.whole, options)
        band = energy_label(*inputs.binning.axis.bounds.to_value("TeV"))
        findings, others = [result.findings], [model.name for model in inputs.others]
        warn_of_results(findings, [band], others, findings, inputs.geometry)
        fitted = {x.name: x.histograms.signal for x in best.histograms()}
        norm, sqrt_ts = result.posterior.mode, result.posterior.ts**0.5
        return detection(
            inputs, norm, sqrt_ts, fitted, theta_cut, n_bins, f"{inputs.model.name}, {band}"
        )

    def _in_time(self, datasets: list[SpectrumDatasetOnOff]) -> list[SpectrumDatasetOnOff]:
        """Return the parts of some datasets that the points are of."""
        return datasets
