"""Checking that a template belongs to a run."""

import itertools

import numpy as np

from ..forward.run import Run
from ..forward.run_cells import Factors, RunCells
from ..likelihoods.conditions import warn_if_far
from ..likelihoods.core import members_of
from ..likelihoods.dependence import SLICE_EDGES, Dependence
from ..likelihoods.psf_table import RING_AREAS, RING_EDGES
from ..likelihoods.tables import Template
from ..likelihoods.template import TemplateLikelihood, template_of
from ..utils.columns import ENERGY, GAMMANESS, read_column
from ..utils.messages import warn
from ..utils.types import Array

#: The edge of the slices that is compared with the PSF: the one nearest to the median.
MEDIAN = int(np.abs(SLICE_EDGES - 0.5).argmin())
#: The radii of a sample and a PSF of one analysis may differ by this factor. They are weighted by
#: unlike spectra, and a PSF does not know that a wrong energy goes with a wrong direction.
SAME_WIDTH = 1.2
#: An energy is lower than another below this share of it.
SAME_ENERGY = 0.9
#: A distribution's end, and two quantiles near it. If the first step is less than `ABRUPT` times
#: the second, it does not thin out towards its end. A density that falls linearly to 0 gives 2.4.
TAIL, ABRUPT = np.array([1e-4, 0.05, 0.1]), 1.6
#: With so many, that ratio is good to about 12%.
ENOUGH_GAMMAS = 3000
#: The index with which the PSF is averaged over true energy.
TYPICAL_INDEX = 2.5


def check_templates(run: Run, true_edges: Array, is_safe: Array) -> None:
    """Compare a ``run``'s templates with its pointing, its cut and its PSF.

    ``true_edges`` are in TeV, and ``is_safe`` says which of its energy bins count.
    """
    members = members_of(run.likelihood)
    for template in (template_of(m) for m in members if isinstance(m, TemplateLikelihood)):
        warn_if_far(template, run.conditions, run.name)
        states_cuts = np.unique(template.cuts[:, 0]).size > 1
        if template.name == GAMMANESS and run.conditions.lost_cuts and not states_cuts:
            raise ValueError(
                f"Run {run.name} has a gammaness cut that depends on energy, but its GH_CUTS table "
                "could not be read. Load the run from a DataStore, or state the cut with "
                "template.with_cut."
            )
        # Only these are surely from simulated gammas. The tail of On minus Off is mostly noise.
        is_simulated = not template.has_background or template.pointing is not None
        is_joint = template.dependence is not None and run.psf is not None
        if not (is_simulated or is_joint):
            continue
        own = Factors().for_run(template, run)
        if is_simulated:
            _look_for_a_cut(own, run)
        if is_joint:
            cells = RunCells(run, true_edges, [own])
            _compare_with_psf(own, cells, np.flatnonzero(is_safe[cells.parent]))


def _look_for_a_cut(template: Template, run: Run) -> None:
    """Raise if the template's gammas stop abruptly where the run's events go on.

    A few gammas may look so by chance, and are only warned of.
    """
    tables, columns, what = template.tables, run.off.columns, f"run {run.name}"
    if not len(run.off) or template.name not in map(str.upper, columns):
        return
    x = read_column(columns, template.column, what, template.unit)
    bin_of = template.energy_index(read_column(columns, ENERGY, what))
    # All energies together, and each with enough gammas: a cut may change with the energy.
    cases = [(np.average(tables.signal, axis=0, weights=tables.n_signal), x)]
    cases += [
        (tables.signal[i], x[bin_of == i])
        for i in np.unique(bin_of)
        if tables.n_signal[i] > ENOUGH_GAMMAS
    ]
    for (cdf, events), sign in itertools.product(cases, (1, -1)):
        end, near, further = np.interp(TAIL if sign > 0 else 1 - TAIL, cdf, tables.edges)
        is_abrupt = abs(near - end) < ABRUPT * abs(further - near)
        if is_abrupt and np.mean(sign * (end - events) > abs(near - end)) > TAIL[1]:
            message = (
                f"The gammas of the {template.column} template stop abruptly at {end:.3g}, where "
                f"the events of {what} go on. They seem to have passed a cut that the data have "
                "not, which makes the flux too low. Build it from gammas without that cut."
            )
            if tables.n_signal.sum() > ENOUGH_GAMMAS:
                raise ValueError(message)
            warn(message)
            return


def _compare_with_psf(template: Template, cells: RunCells, safe: Array) -> None:
    """Warn if the sample's median θ is not the PSF's, in the cells with the indices ``safe``."""
    ratio = _width_over_psf(template, cells, safe)
    if not 1 / SAME_WIDTH < ratio < SAME_WIDTH:
        warn(
            f"The gammas of the {template.column} template lie {ratio:.2g} times as far from their "
            f"source as the PSF of run {cells.run.name} says. So they are not of one analysis, and "
            "the flux may be biased. Use the simulation, the offset and the quality cuts that the "
            "run's responses were made with."
        )


def _width_over_psf(template: Template, cells: RunCells, safe: Array) -> float:
    """Return the sample's median θ over the PSF's, as a mean over the sample's energy bins.

    It is 1 if no bin can be compared.
    """
    psf, dependence = cells.run.psf, template.dependence
    assert dependence is not None and psf is not None
    spectrum = -np.diff(cells.true_edges ** (1 - TYPICAL_INDEX))
    safe = safe[spectrum @ cells.response[:, safe] > 0]
    # The expected gammas as (true energy, cell), and those within each ring as (cell, ring).
    gammas = spectrum[:, None] * cells.response[:, safe]
    within_ring = gammas.T @ np.cumsum(psf * RING_AREAS, axis=1)
    per_cell, template_bin = gammas.sum(axis=0), template.energy_index(cells.energy[safe])
    medians = np.array([shape.copula.theta2[MEDIAN] for shape in template.shapes if shape.copula])
    sample_bin = _sample_bins(dependence)[template_bin]

    log_ratios, weights = [], []
    for index in np.unique(sample_bin):
        here = sample_bin == index
        of_psf = _median_theta2(within_ring[here].sum(axis=0), dependence.reach)
        of_sample = np.average(medians[template_bin[here]], weights=per_cell[here])
        log_ratio = np.log(of_sample / of_psf) / 2
        # A bin that starts below the run's energies has gammas that are rightly wider.
        starts_lower = 0 < template.tables.energy_edges[index] < SAME_ENERGY * cells.edges[safe[0]]
        if not (starts_lower and log_ratio > 0):
            log_ratios.append(log_ratio)
            # The root gives the many gammas near the threshold, with rough responses, less say.
            weights.append(np.sqrt(per_cell[here].sum()))
    return float(np.exp(np.average(log_ratios, weights=weights))) if weights else 1.0


def _sample_bins(dependence: Dependence) -> Array:
    """Return for each energy bin the first one that has the same gammas.

    A cut that depends on energy splits the sample's own bins, and the parts keep their slices.
    """
    _, first, own = np.unique(dependence.theta2, axis=0, return_index=True, return_inverse=True)
    return first[own.ravel()]


def _median_theta2(within_ring: Array, reach: float) -> float:
    """Return the `MEDIAN` θ² in deg² of a PSF's gammas within ``reach`` deg."""
    squared_radii = RING_EDGES[1:] ** 2
    at_reach = np.interp(reach**2, squared_radii, within_ring)
    return float(np.interp(SLICE_EDGES[MEDIAN] * at_reach, within_ring, squared_radii))
