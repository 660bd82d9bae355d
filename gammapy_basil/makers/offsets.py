"""Tabulating an observation's responses at the offsets where a source could lie."""

import math

import astropy.units as u
import numpy as np
from gammapy.data import Observation
from gammapy.irf import EffectiveAreaTable2D, EnergyDispersion2D

from ..forward.offsets import ByOffset, Offsets
from ..forward.run import Run
from ..likelihoods.pixels import CENTRES, east_north
from ..likelihoods.psf_table import MissingPSFError, tabulate_psf
from ..likelihoods.sky_shape import pixels_of
from ..utils.arrays import normalised
from ..utils.sky import polar
from ..utils.types import Array

#: The nodes are at most this far apart, in deg. Responses come in steps of 0.5 deg or 1 deg.
WIDEST_STEP = 0.36
#: They reach this far beyond the On region, and a side that is shorter than the second has none.
MARGIN, SHORTEST_SIDE = 0.1, 0.02
#: A dispersion below this says too little of how it changes, and the area alone counts there.
FAINT_DISPERSION = 1e-3


def tabulate_offsets(
    observation: Observation,
    run: Run,
    true_edges: Array,
    pointing: tuple[float, float],
    is_averaged: bool,
) -> Offsets | None:
    """Return `Run.offsets`, or None if the responses hold for the region's centre alone.

    Parameters
    ----------
    observation, run : `~gammapy.data.Observation`, `Run`
        The same run, reduced and not.
    true_edges, pointing : `~numpy.ndarray`, tuple
        In TeV; RA and Dec in deg.
    is_averaged : bool
        See `Offsets`.
    """
    aeff, geometry = observation.aeff, run.geometry
    assert geometry is not None
    if not isinstance(aeff, EffectiveAreaTable2D) or run.psf is None or geometry.rad_max:
        return None
    offset, angle = map(np.asarray, polar(geometry.centre, *pointing))
    axis, radius = east_north(offset**2, angle), geometry.radius or pixels_of(geometry).radius
    # The last bit keeps a node off the table's very edge, where Gammapy may give 0.
    covered = aeff.axes["offset"].edges[[0, -1]].to_value("deg").clip(0) + np.array([1e-4, -1e-4])
    near = _nodes(float(offset), np.clip(offset + (radius + MARGIN) * np.r_[-1, 1], *covered))
    nodes = near
    if run.field is not None:
        nodes = _nodes(float(offset), np.clip([0, max(run.field.radius, near[-1])], *covered))

    # A coarse table's area has kinks at its bins' centres.
    axis_of_table = aeff.axes["offset"]
    kinks = axis_of_table.center.to_value("deg")[axis_of_table.bin_width > WIDEST_STEP * u.deg]
    is_new = np.abs(kinks[:, None] - nodes).min(axis=1) > SHORTEST_SIDE
    nodes = np.union1d(nodes, kinks[is_new & (kinks > nodes[0]) & (kinks < nodes[-1])])

    energy = np.sqrt(true_edges[1:] * true_edges[:-1])
    # Gammapy cannot broadcast along a table's axis that has a single bin.
    at_offset, at_energy = np.meshgrid(nodes, energy, indexing="ij")
    area = aeff.evaluate(offset=at_offset * u.deg, energy_true=at_energy * u.TeV).value
    dispersion = dispersion_at(observation.edisp, nodes, energy, run.edges) + FAINT_DISPERSION
    response = ByOffset(nodes, np.nan_to_num(area).clip(0)[..., None] * dispersion)
    stated = response.values[np.abs(nodes - offset).argmin()]
    if is_averaged:
        pixels = pixels_of(geometry)
        stated = response.mean(np.hypot(*(radius * CENTRES - axis[:, None])), pixels.shares)
    change = np.divide(response.values, stated, np.ones(response.values.shape), where=stated > 0)

    psf = observation.psf  # each access reads the file

    def psf_at(node: float) -> Array:
        assert run.psf is not None
        try:
            return run.psf if node == offset else tabulate_psf(psf, energy, node, geometry.position)
        except MissingPSFError:  # its table ends before the area's
            return run.psf

    psfs = np.array(list(map(psf_at, near.tolist())), dtype=np.float32)
    return Offsets(
        axis, ByOffset(nodes, change.astype(np.float32)), ByOffset(near, psfs), is_averaged
    )


def _nodes(middle: float, ends: Array) -> Array:
    """Return offsets between two ``ends``, of which one is the ``middle``."""
    sides = [
        np.linspace(middle, end, 1 + math.ceil(length / WIDEST_STEP))
        for end, length in zip(ends, (ends - middle) * [-1, 1], strict=True)
        if length > SHORTEST_SIDE
    ]
    return np.unique(np.concatenate([[middle], *sides]))


def dispersion_at(edisp: object, offsets: Array, energy: Array, edges: Array) -> Array:
    """Return the chance of each reconstructed bin, as (offset, true energy, bin)."""
    if not isinstance(edisp, EnergyDispersion2D):
        return np.ones((offsets.size, energy.size, edges.size - 1))
    migra = edisp.axes["migra"]
    covered = edisp.axes["offset"].edges[[0, -1]].to_value("deg") + np.array([1e-4, -1e-4])
    grid = np.meshgrid(np.clip(offsets, *covered), energy, migra.center.value, indexing="ij")
    density = edisp.evaluate(offset=grid[0] * u.deg, energy_true=grid[1] * u.TeV, migra=grid[2])
    # Gammapy normalises it too. CTAO's tables integrate to 0.01.
    in_step = normalised(np.nan_to_num(density.value).clip(0) * migra.bin_width.value)
    below = np.cumsum(np.pad(in_step, ((0, 0), (0, 0), (1, 0))), axis=2)
    at_edges = [
        [
            np.interp(edges / true, migra.edges.value, own)
            for true, own in zip(energy, each, strict=True)
        ]
        for each in below
    ]
    return np.diff(at_edges)
