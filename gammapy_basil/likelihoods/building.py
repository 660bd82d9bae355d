"""From samples of events to a template: simulated gammas, or On minus Off of a bright source."""

import logging

import numpy as np
from gammapy.datasets import Dataset, Datasets
from numpy.typing import ArrayLike

from ..utils.columns import IS_FIELD, IS_SIMULATION, WEIGHT, EventTable
from ..utils.types import Array
from . import dependence_estimation, estimation, samples
from .binning import MIN_BACKGROUND
from .conditions import described
from .dependence import Dependence
from .estimation import Sample, Tables
from .given import is_given, theta2_of, within_reach
from .tables import Template

log = logging.getLogger(__name__)

SIGNAL, BACKGROUND = "the signal sample", "the background sample"


def from_events(
    column: str,
    signal: EventTable,
    background: EventTable | None,
    edges: Array | None,
    weights: ArrayLike | str | None,
    given: str | None,
) -> Template:
    """See `TemplateLikelihood.from_events`. ``edges`` are those of its energy axis, in TeV."""
    unit = samples.unit_of(signal, column, SIGNAL)
    is_simulation = bool(getattr(signal, "table", signal).meta.get(IS_SIMULATION))
    if is_simulation and weights is None:
        weights = WEIGHT
    theta2 = theta2_of(signal, column, given)
    gammas = samples.read_sample(signal, column, unit, SIGNAL, weights, theta2)
    off = None
    if background is not None:
        off = samples.read_sample(background, column, unit, BACKGROUND)
        off = samples.on_axis(off, edges, BACKGROUND)
        if getattr(background, "table", background).meta.get(IS_FIELD):
            raise ValueError(
                f"{samples.FROM_FIELD} Leave the background out: the analysis uses them anyway."
            )

    nodes = []
    pointings = samples.by_pointing(signal) if is_simulation else [(None, slice(None))]
    for pointing, rows in pointings:
        try:
            own = samples.on_axis(gammas.select(rows), edges, SIGNAL)
            tables, dependence = _estimated(column, own, off, edges)
        except ValueError as error:
            if pointing is None:
                raise
            raise ValueError(f"At {described(pointing)}: {error}") from error
        # All pointings draw on the one background sample.
        tables = tables._replace(n_background=tables.n_background / len(pointings))
        nodes.append(Template.of(column, tables, unit, dependence=dependence, pointing=pointing))
    if off is not None and max(n.tables.n_background.max() for n in nodes) < 2 * MIN_BACKGROUND:
        log.info("The background sample of %s is small. A few hundred would gain more.", column)
    return Template.of_nodes(nodes)


def from_on_off(
    column: str, datasets: Dataset | Datasets, edges: Array | None, given: str | None
) -> Template:
    """See `TemplateLikelihood.from_on_off`."""
    column, unit, excess, off, end, flat_size, radius = samples.on_minus_off(column, datasets)
    is_joint = is_given(given, column, has_theta2=radius is not None)
    if radius is None and is_joint:
        raise ValueError(
            "given='THETA2' needs On regions that are circles of a fixed radius, since a "
            "RAD_MAX or another shape cuts each event's distance differently. Reduce the "
            "bright source with a circle."
        )
    if radius is None and is_given(given, column, has_theta2=True):
        log.info("%s is not given THETA2, since the On regions are no fixed circles.", column)
    excess = excess if is_joint else excess._replace(theta2=None)
    excess, off = (samples.on_axis(sample, edges, "the datasets") for sample in (excess, off))
    if end is None:
        tables, dependence = _estimated(column, excess, off, edges, radius or np.inf)
        return Template.of(column, tables, unit, dependence=dependence)

    # A template of θ², whose background is flat.
    tables = estimation.from_samples(excess, None, edges)
    x = np.r_[0.0, np.clip(tables.edges[1:-1], 1e-9 * end, (1 - 1e-9) * end), end]
    flat = np.tile(x / end, (len(tables.signal), 1))
    tables = tables._replace(edges=x, background=flat, n_background=np.full(len(flat), flat_size))
    return Template.of(column, tables, unit).with_cuts(
        estimation.ALL_ENERGIES, np.array([[0.0, end]])
    )


def _estimated(
    column: str,
    signal: Sample,
    background: Sample | None,
    edges: Array | None,
    radius: float = np.inf,
) -> tuple[Tables, Dependence | None]:
    """Return a column's tables, and its dependence within ``radius`` deg if the signal has θ²."""
    if signal.theta2 is None:
        return estimation.from_samples(signal, background, edges), None
    signal, reach = within_reach(signal, radius)
    tables = estimation.from_samples(signal, background, edges)
    return tables, dependence_estimation.from_sample(signal, tables, reach)
