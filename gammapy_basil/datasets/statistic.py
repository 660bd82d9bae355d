"""The BASiL likelihood as a Gammapy fit statistic."""

from typing import Any

import numpy as np
from gammapy.stats.fit_statistics import FitStatistic
from scipy.special import logsumexp

from ..stats.marginal import MarginalLikelihood
from ..utils.limits import check_limit
from ..utils.types import Array
from .advice import JointCosts, warn_of_counts_only, warn_of_joint_fit, warn_of_spatial_model
from .cells import cells_of, check_dataset
from .cuts import check_cuts
from .fluxes import sky_models, true_flux
from .groups import Part
from .marks import Templates
from .run import axis_edges
from .scoring import Scores
from .temporal import check_good_time, temporal_factor, warn_of_wrong_integral

#: Sparse energy bins are merged only while their centres are within this factor.
WIDEST = 1.5
#: The groups are chosen for this spectrum, so that they stay put as parameters change.
REFERENCE_INDEX = 2.5


class ForwardModel:
    """A dataset's likelihood as a function of the flux in each true-energy bin.

    The expected signal and each event's signal density are linear in that flux, so the PSF is
    folded with the current spectrum at the cost of one matrix product.
    """

    def __init__(self, dataset: Any) -> None:
        check_dataset(dataset)
        self.size = dataset.counts.data.size
        self.reference = -np.diff(
            axis_edges(dataset.exposure, "energy_true") ** (1 - REFERENCE_INDEX)
        )
        self.reference *= 1e-11
        fluxes = self.reference, np.zeros(self.reference.size)
        runs = list(cells_of(dataset, 0, None, lambda run: fluxes, Templates()))
        check_cuts(runs)
        check_good_time([dataset._runs[cells.source.run] for cells in runs])
        scores = Scores.of([Part(cells, cells.bin) for cells in runs], resolved=True, widest=WIDEST)
        self.strata = scores.strata
        variants, self.log_chances = scores.variants()
        check_limit(
            "On events × true-energy bins × shape variants in a fit",
            sum(stratum.weight.size for stratum in self.strata)
            * self.reference.size
            * len(variants),
            "Use a coarser true-energy axis, or fewer uncertain shapes.",
        )
        self.rates = [[stratum.rates(variant) for stratum in self.strata] for variant in variants]

        #: Shares each stratum's statistic evenly among its energy bins.
        self.to_bins = np.zeros((len(self.strata), self.size))
        for row, stratum in zip(self.to_bins, self.strata, strict=True):
            bins = np.unique(stratum.mixture.pool.bin[stratum.mixture.cells])
            row[bins] = 1 / bins.size

        warn_of_counts_only(runs)
        for model in sky_models(dataset):
            warn_of_spatial_model(model, [dataset])
            warn_of_wrong_integral(model, [cells.source.gti for cells in runs])
        self.costs = JointCosts(
            sum(stratum.alpha / (1 + stratum.alpha) for stratum in self.strata) / 2,
            sum(pool.unmeasured_slope() for pool in scores.pools),
            sum(stratum.weight.sum() for stratum in self.strata),
        )

    def __call__(self, flux: Array) -> Array:
        """Return -2 log m in each energy bin."""
        if not self.strata:
            return np.zeros(self.size)
        relative = flux / self.reference
        groups = [
            stratum.group_from(float(relative @ nu), relative @ rate, stratum.weight)
            for rates in self.rates
            for stratum, (nu, rate) in zip(self.strata, rates, strict=True)
        ]
        log_m = MarginalLikelihood(groups).by_group().reshape(len(self.rates), -1)
        if len(self.rates) == 1:
            return -2 * log_m[0] @ self.to_bins
        # The variants are shared by all bins, which split what is gained over the nominal one.
        gain = logsumexp(log_m.sum(axis=1) + self.log_chances) - log_m[0].sum()
        return -2 * (log_m[0] + gain / len(self.strata)) @ self.to_bins


class BasilFitStatistic(FitStatistic):
    """Minus twice the log of the marginal likelihood, which is 0 without any signal."""

    @classmethod
    def stat_array_dataset(cls, dataset: Any) -> Array:
        """Return the statistic per energy bin. Merged bins share theirs evenly."""
        if not hasattr(dataset, "_forward_model"):
            raise TypeError(
                f"The 'basil' statistic needs events, and dataset {dataset.name} has none. Pass it "
                "through BasilMaker."
            )
        if dataset.counts_off is None or not (dataset._runs or dataset.counts.data.any()):
            return np.zeros(dataset.data_shape)
        forward = dataset._forward_model()
        flux = np.zeros(forward.reference.size)
        for model in sky_models(dataset):
            warn_of_joint_fit(model, dataset.name, forward.costs)
            factor = 1.0
            if model.temporal_model is not None:
                factor, *others = (temporal_factor(model, run.gti) for run in dataset._runs)
                if not np.allclose(others, factor, rtol=1e-9, atol=0):
                    raise ValueError(
                        f"Model {model.name} varies in time, and dataset {dataset.name} is a "
                        "stack. Fit its runs jointly instead."
                    )
            flux += factor * true_flux(model, dataset)
        # A minimiser backs away from parameters at which the model overflows or is undefined.
        if not np.abs(flux / forward.reference).max() < 1e30:
            return np.full(dataset.data_shape, 1e30)
        return forward(flux).reshape(dataset.data_shape)

    @classmethod
    def stat_sum_dataset(cls, dataset: Any) -> float:
        """Return the sum over the bins, in which the masks are already applied."""
        return float(cls.stat_array_dataset(dataset).sum())
