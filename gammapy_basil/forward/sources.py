"""The sources, as the likelihood takes them: a flux in each run, a shape and a light curve."""

from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np
from gammapy.modeling.models import SkyModel

from ..engine.pull import Pull
from ..likelihoods.sky_shape import SkyShape, sky_shape
from ..utils.arrays import normalised, ramp
from ..utils.types import Array, Values
from .cells import Cells
from .clock import Clock, light_in_bins, rates_in_steps
from .fluxes import has_free_place
from .placement import Placement
from .run_cells import RunCells
from .temporal import temporal_factor

#: A free amplitude reaches to where it gives all On events and this many of their errors.
SPARE_ERRORS = 10
#: Its prior becomes a flat one as the On region gets between these shares of its light.
ONLY_TAIL, NOT_ONLY_TAIL = 0.02, 0.1


class FreeAmplitude(NamedTuple):
    """The prior of a factor on a source's flux, which is integrated out."""

    #: That of the first source which has it. Sources with a linked amplitude share it.
    name: str
    #: None is a flat one.
    log_density: Callable[[Array], Array] | None = None
    low: float = 0.0
    high: float = np.inf
    #: The range reaches at least this far, whatever the events allow.
    reach: float = 0.0

    def pull(self, events: float, n_on: float, share: float = 1.0) -> Pull:
        """Return the factor as a pull, for a source of so many ``events`` among ``n_on``.

        Those events are this ``share`` of its light. If they are only its tail, they would allow an
        absurd flux, which a flat prior would then take from the measured source. So the prior
        falls instead, with its median at the stated flux.
        """
        most = self.low + (n_on + SPARE_ERRORS * np.sqrt(n_on + 1)) / events + self.reach
        log_density, index = self.log_density, 2 * (1 - ramp(share, ONLY_TAIL, NOT_ONLY_TAIL))
        if log_density is None and index:
            log_density = lambda factor: -index * np.log1p(factor)  # noqa: E731
        return Pull(log_density, self.low, min(self.high, most), start=1.0)


class Choice(NamedTuple):
    """Some ``shapes`` that a source may have, with their ``weights``. m is the mean over them.

    Sources whose choices have one ``name`` choose together.
    """

    name: str
    shapes: Sequence[SkyShape]
    weights: Sequence[float]


class Source(NamedTuple):
    """One model's light in all runs."""

    name: str
    #: Its mean over each run's good time in cm⁻² s⁻¹, as (run, true energy).
    flux: Array
    #: None is the source of each run's likelihood.
    shape: SkyShape | None = None
    #: If it varies and the time is scored: each run's shares of it, as (true energy or 1, bin).
    light: Sequence[Array] | None = None
    #: Whether the norm multiplies it. If not, its flux is held, unless it is ``free``.
    is_measured: bool = True
    free: FreeAmplitude | None = None
    #: Whether its shape is a passing one, for which little should be computed.
    is_moving: bool = False
    #: If its size or its place is uncertain. Its ``shape`` is then about their mean.
    choice: Choice | None = None

    def events(self, cells: Cells) -> Array:
        """Return the On events that it gives some ``cells``, as (cell, true energy)."""
        return cells.response * self.flux[cells.run] * cells.position.share(self.shape)

    def off_events(self, cells: Cells) -> Array:
        """Return the same as `events` for the Off regions of some ``cells``."""
        share = cells.position.off_share(self.shape) / cells.alpha[:, None]
        return cells.response * self.flux[cells.run] * share


def choices_of(sources: Sequence[Source]) -> list[Choice]:
    """Return one `Choice` of each name among some ``sources``."""
    return list({x.choice.name: x.choice for x in sources if x.choice}.values())


def chosen(sources: Sequence[Source], indices: Sequence[int]) -> list[Source]:
    """Return some ``sources`` with the shape at one of the ``indices`` for each of `choices_of`."""
    index = {x.name: own for x, own in zip(choices_of(sources), indices, strict=True)}
    return [
        x._replace(shape=x.choice.shapes[index[x.choice.name]], choice=None) if x.choice else x
        for x in sources
    ]


def measured_events(cells: Cells, sources: Sequence[Source]) -> Array:
    """Return the events in each of some ``cells`` that the measured ``sources`` give at norm 1."""
    each = (source.events(cells).sum(axis=1) for source in sources if source.is_measured)
    return sum(each, np.zeros(cells.run.size))


def sources_in(
    runs: Sequence[RunCells],
    placements: Sequence[Placement],
    flux: Callable[[int, SkyModel], Array],
    measured: Sequence[Collection[SkyModel]],
    clocks: Sequence[Clock] = (),
    in_fit: bool = False,
) -> list[Source]:
    """Return the sources that some datasets' models make, at their present values.

    Parameters
    ----------
    runs : sequence of `RunCells`
        Those of the `Cells`.
    placements, flux, measured : sequence of `Placement`, callable, sequence
        For each dataset, by its index: where its models are; a model's `Placement.flux`; and the
        models that the norm multiplies.
    clocks : sequence of `Clock`, optional
        See `Cells.clocks`.
    in_fit : bool, optional
        Whether they serve one step of a minimiser, for which less is computed.
    """
    runs_of = defaultdict(list)
    for number, each in enumerate(runs):
        placement = placements[each.dataset]
        for model in placement.models:
            runs_of[model, model in placement.placed, model in measured[each.dataset]].append(
                number
            )

    sources, n_true = [], max(len(each.response) for each in runs)
    for (model, is_placed, is_measured), numbers in runs_of.items():
        means, light = _in_time(model, runs, numbers, clocks, in_fit)
        table = np.zeros((len(runs), n_true))
        for number, mean in zip(numbers, means, strict=True):
            own = flux(runs[number].dataset, model) * mean
            table[number, : own.size] = own
        shape = sky_shape(model.spatial_model) if is_placed else None
        is_moving = in_fit and has_free_place(model)
        sources.append(Source(model.name, table, shape, light, is_measured, is_moving=is_moving))
    return sources


def _in_time(
    model: SkyModel,
    runs: Sequence[RunCells],
    numbers: list[int],
    clocks: Sequence[Clock],
    in_fit: bool,
) -> tuple[list[Values], list[Array] | None]:
    """Return a model's mean temporal part in the runs with some numbers, and its `Source.light`."""
    if model.temporal_model is None or not clocks:
        return [temporal_factor(model, runs[n].run.gti, runs[n].true_edges) for n in numbers], None

    means: list[Values] = []
    light = [np.full((1, clock.n_bins), 1 / clock.n_bins) for clock in clocks]
    for together in [numbers] if in_fit else [[number] for number in numbers]:
        each_rates = rates_in_steps(
            model, [clocks[n] for n in together], runs[together[0]].true_edges
        )
        for number, rates in zip(together, each_rates, strict=True):
            in_bins = light_in_bins(rates, clocks[number])
            is_sane = 0 <= in_bins.min() <= in_bins.max() < np.inf
            means.append(in_bins.sum(axis=1) if is_sane else np.nan)
            light[number] = normalised(in_bins) if is_sane else light[number]
    return means, light
