"""The flux-points file: Gammapy's table, with the exact values and posteriors after it."""

import logging
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.time import Time
from gammapy.data import GTI
from gammapy.estimators import FluxPoints
from gammapy.maps import LabelMapAxis, MapAxis, RegionGeom, RegionNDMap, TimeMapAxis
from gammapy.modeling.models import SPECTRAL_MODEL_REGISTRY, SpectralModel, TemplateSpectralModel

from ..engine.curve import Curve
from ..engine.posterior import Posterior
from ..utils.files import Content, pack, unpack
from ..utils.types import Array
from .panels import curve_of_panels
from .priors import PriorChoice
from .provenance import PROVENANCE

log = logging.getLogger(__name__)

Axis: TypeAlias = MapAxis | LabelMapAxis | TimeMapAxis
#: What the primary header repeats of the provenance.
HEADER = {"OBJECT": "source", "MADEBY": "gammapy-basil", "GAMMAPY": "gammapy"}


@dataclass(frozen=True)
class StoredPoint:
    """What a point holds beyond Gammapy's quantities."""

    #: At the nominal exposure, and that exposure's relative error.
    curve: Curve
    exposure_error: float
    posterior: Posterior
    p_value: float
    prior: PriorChoice


class Extras(NamedTuple):
    """What flux points hold beyond Gammapy's maps. Points made from a table have neither."""

    #: An `StoredPoint` or None for each point, in the shape of the norm without its spatial axes.
    entries: Array | None = None
    #: The expected signal at norm 1. Gammapy divides by the norm to get it, and ours may be 0.
    excess_ref: RegionNDMap | None = None


def to_hdulist(
    points: FluxPoints,
    maps: dict[str, RegionNDMap],
    extras: Extras,
    sed_type: str | None,
    format: str | None,
) -> fits.HDUList:
    """Serialise flux points, given with all the maps that they hold."""
    entries, excess_ref = extras
    table = points.to_table(sed_type=sed_type, format=format)
    hdulist = fits.HDUList([fits.PrimaryHDU(), fits.BinTableHDU(table, name="FLUXPOINTS")])
    record = points.meta.get(PROVENANCE, {})
    for keyword, key in HEADER.items():
        if key in record:  # a header holds printable ASCII alone
            hdulist[0].header[keyword] = str(record[key]).encode("unicode_escape").decode()
    gti = points.gti
    if gti is not None:
        hdulist.append(gti.to_table_hdu())
    axes = {axis.name: axis for map_ in maps.values() for axis in map_.geom.axes}
    content = {
        "axes": {name: _axis_content(axis) for name, axis in axes.items()},
        "maps": {
            name: {"axes": m.geom.axes.names, "data": m.data[..., 0, 0]} for name, m in maps.items()
        },
        "npred_excess_ref": None if excess_ref is None else excess_ref.data,
        "meta": points.meta,
        "gti": None
        if gti is None
        else [_time_content(t) for t in (gti.time_start, gti.time_stop, gti.time_ref)],
        "reference_model": spectrum_content(points.reference_spectral_model, points.energy_axis),
        "posteriors": None if entries is None else _entries_content(entries),
    }
    return pack(hdulist, "flux-points", content)


def from_hdulist(hdulist: fits.HDUList, source: object) -> tuple[Content, Extras]:
    """Return the arguments of ``FluxPoints``, and the rest."""
    content = unpack(hdulist, "flux-points", source, "Try Gammapy's FluxPoints.read.")
    axes = {name: _axis(name, stored) for name, stored in content["axes"].items()}
    data = {
        name: RegionNDMap(
            RegionGeom(None, axes=[axes[a] for a in stored["axes"]]),
            stored["data"][..., None, None],
        )
        for name, stored in content["maps"].items()
    }
    gti = content["gti"] and GTI.create(*map(_time, content["gti"]))
    arguments = {
        "data": data,
        "reference_model": spectrum_of(content["reference_model"]),
        "meta": content["meta"],
        "gti": gti,
    }
    stored = content["posteriors"]
    entries = None if stored is None else _entries(stored).reshape(data["norm"].data.shape[:-2])
    excess_ref = content.get("npred_excess_ref")  # version 1 lacks it
    if excess_ref is not None:
        excess_ref = data["npred_excess"].copy(data=excess_ref)
    return arguments, Extras(entries, excess_ref)


def _time_content(time: Time) -> Content:
    return {"jd": np.array([time.jd1, time.jd2]), "scale": time.scale}


def _time(content: Content) -> Time:
    time = Time(*content["jd"], format="jd", scale=content["scale"])
    time.format = "mjd"
    return time


def _axis_content(axis: Axis) -> Content:
    if isinstance(axis, LabelMapAxis):
        return {"labels": axis.center.tolist()}
    if isinstance(axis, TimeMapAxis):
        edges = np.array([axis.edges_min.to_value(axis.unit), axis.edges_max.to_value(axis.unit)])
        return {
            "intervals": edges,
            "unit": str(axis.unit),
            "reference": _time_content(axis.reference_time),
        }
    nodes = axis.edges if axis.node_type == "edges" else axis.center
    return {
        "nodes": nodes.value,
        "unit": str(axis.unit),
        "interp": axis.interp,
        "node_type": axis.node_type,
    }


def _axis(name: str, content: Content) -> Axis:
    if "labels" in content:
        return LabelMapAxis(content["labels"], name=name)
    if "intervals" in content:
        return TimeMapAxis(
            *u.Quantity(content["intervals"], content["unit"]),
            _time(content["reference"]),
            name=name,
        )
    return MapAxis(name=name, **content)


def spectrum_of(content: Content) -> SpectralModel:
    """Invert `spectrum_content`."""
    return SPECTRAL_MODEL_REGISTRY.get_cls(content["spectral"]["type"]).from_dict(content)


def spectrum_content(model: SpectralModel, axis: MapAxis) -> Content:
    """Return a ``model``'s parameters or, if those do not rebuild it, a table on an ``axis``."""
    energy = np.geomspace(axis.edges[0], axis.edges[-1], 200 * axis.nbin + 1)
    try:
        content = model.to_dict()
        stored = unpack(
            pack(fits.HDUList([fits.PrimaryHDU()]), "flux-points", content), "flux-points", ""
        )
        is_gammapys = "gammapy." in type(model).__module__ and "filename" not in repr(content)
        if is_gammapys and u.allclose(spectrum_of(stored)(energy), model(energy), rtol=1e-9):
            return content
    except (AttributeError, KeyError, TypeError, ValueError, NotImplementedError):
        pass  # Gammapy has many ways to refuse a model
    log.info("The reference model, a %s, is stored as a table of its values.", type(model).__name__)
    return TemplateSpectralModel(energy, model(energy)).to_dict()


def _entries_content(entries: Array) -> Content:
    priors: dict[int, tuple[int, PriorChoice]] = {}
    points, nodes = [], [np.empty((0, 2))]
    for place, entry in enumerate(entries.flat):
        if entry is not None:
            prior = priors.setdefault(id(entry.prior), (len(priors), entry.prior))[0]
            points.append(
                [place, entry.curve.norms.size, prior, entry.p_value, entry.exposure_error]
            )
            nodes.append(np.column_stack([entry.curve.norms, entry.curve.values]))
    return {
        "size": entries.size,
        "points": np.array(points),
        "nodes": np.vstack(nodes),
        "priors": [prior.content() for _, prior in priors.values()],
    }


def _entries(content: Content) -> Array:
    choices = [PriorChoice.from_content(prior) for prior in content["priors"]]
    densities = [choice.density() for choice in choices]
    entries, first = np.full(content["size"], None), 0
    for place, count, prior, p_value, error, *of_panels in content["points"].tolist():
        rows, first = slice(first, first + int(count)), first + int(count)
        if "nodes" in content:  # from version 3
            curve = Curve(*content["nodes"][rows].T)
        else:
            curve = curve_of_panels(content["panels"][rows], *of_panels)
        posterior = Posterior(curve, densities[int(prior)], error)
        entries[int(place)] = StoredPoint(curve, error, posterior, p_value, choices[int(prior)])
    return entries
