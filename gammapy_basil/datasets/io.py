"""The dataset file: Gammapy's GADF maps, with the runs in further extensions."""

from urllib.parse import quote

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time
from astropy.wcs import WCS
from gammapy.datasets import SpectrumDatasetOnOff
from gammapy.maps import WcsGeom, WcsNDMap
from gammapy.modeling.models import (
    SPATIAL_MODEL_REGISTRY,
    ConstantFluxSpatialModel,
    TemplateSpatialModel,
)
from gammapy.utils.regions import compound_region_to_regions, regions_to_compound_region
from regions import Regions

from ..forward.events import Events
from ..forward.field import Field
from ..forward.maps import map_like
from ..forward.offsets import ByOffset, Offsets
from ..forward.run import Phases, Run
from ..forward.run_set import RunSet
from ..likelihoods.conditions import Conditions
from ..likelihoods.core import MarkLikelihood, ProductLikelihood, factors_of
from ..likelihoods.direction import Direction
from ..likelihoods.energy import EnergyLikelihood, scores_energy
from ..likelihoods.factor import Factor
from ..likelihoods.geometry import Geometry
from ..likelihoods.psf import PSFLikelihood, direction_of
from ..likelihoods.tables import Template
from ..likelihoods.template import showing
from ..likelihoods.time import TimeLikelihood, scores_time
from ..utils.files import Content, pack, unpack

#: The telescopes whose responses are often point-like. lstchain calls LST-1 CTA-N.
POINT_LIKE = "MAGIC", "VERITAS", "CTA-N", "LST", "FACT"


def file_name(name: str) -> str:
    """Return a name in which no character means anything to a shell, a path or a FITS header."""
    return quote(name, safe="")


def to_hdulist(
    plain: SpectrumDatasetOnOff,
    name: str,
    run_set: RunSet,
    stat_type: str,
) -> fits.HDUList:
    """Serialise a dataset, given as a plain copy that may be changed, and its runs."""
    livetime = plain.exposure.meta.get("livetime") if plain.exposure else None
    if plain.counts_off is None:  # Gammapy cannot write that
        plain.counts_off, has_off = map_like(plain.counts, 0 * plain.counts.data), False
    else:
        has_off = True
    # The Off regions are stored with the runs. Gammapy is slow to write them, and never uses them.
    for key in ("counts_off", "acceptance_off"):
        if getattr(plain, key) is not None:
            setattr(
                plain,
                key,
                map_like(plain.counts, getattr(plain, key).data, getattr(plain, key).unit),
            )
    hdulist = plain.to_hdulist()
    likelihoods: dict[tuple, int] = {}
    stored: list[list[Content]] = []

    def place(run: Run) -> int:
        key = (id(run.likelihood), run.edges[0], run.edges[-1])
        if key not in likelihoods:
            likelihoods[key] = len(stored)
            factors = factors_of(run.likelihood, run.edges[0], run.edges[-1])
            energy: list[Content] = [{"type": "energy"}] if scores_energy(run.likelihood) else []
            time: list[Content] = [{"type": "time"}] if scores_time(run.likelihood) else []
            stored.append([*map(_factor_content, factors), *energy, *time])
        return likelihoods[key]

    content = {
        "name": name,
        "stat_type": stat_type,
        "has_off": has_off,
        "livetime": None if livetime is None else livetime.to_value("s"),
        "alpha_seen": run_set.alpha_seen,
        "runs": [{**_run_content(run), "likelihood": place(run)} for run in run_set.runs],
        "likelihoods": stored,
    }
    return pack(hdulist, "dataset", content)


def from_hdulist(
    hdulist: fits.HDUList, source: object
) -> tuple[SpectrumDatasetOnOff, RunSet, Content]:
    """Return the plain dataset, the runs and the remaining content."""
    cure = "If it holds counts alone, read it with SpectrumDatasetOnOff.read."
    content = unpack(hdulist, "dataset", source, cure)
    plain = SpectrumDatasetOnOff.from_hdulist(hdulist, format="gadf")
    for key in ("mask_safe", "mask_fit"):
        if getattr(plain, key) is not None:
            setattr(plain, key, map_like(plain.counts, getattr(plain, key).data.astype(bool)))
    if plain.exposure is not None:
        plain.exposure.meta = (
            {} if content["livetime"] is None else {"livetime": content["livetime"] * u.s}
        )
    if not content["has_off"]:
        plain.counts_off = None
    likelihoods = [_likelihood(factors) for factors in content["likelihoods"]]
    runs = tuple(_run(run, likelihoods[run["likelihood"]]) for run in content["runs"])
    return plain, RunSet(runs, content["alpha_seen"]), content


def _run_content(run: Run) -> Content:
    assert run.geometry is not None
    region = run.geometry.region
    if region is not None:
        try:
            region = Regions(list(compound_region_to_regions(region))).serialize(
                format="ds9", precision=12
            )
        except ValueError as error:
            raise ValueError(
                f"The On region of run {run.name} cannot be stored: {error}."
            ) from error
    arrays = {
        name: getattr(run, name) for name in ("name", "edges", "response", "alpha", "gti", "psf")
    }
    return {
        **arrays,
        "on": _events_content(run.on),
        "off": _events_content(run.off),
        "geometry": run.geometry._replace(region=region)._asdict(),
        "phases": run.phases and run.phases._asdict(),
        "alpha_error": run.alpha_error,
        "containment": run.containment,
        "conditions": run.conditions._asdict(),
        "field": run.field and run.field._asdict(),
        "offsets": run.offsets and _offsets_content(run.offsets),
    }


def _offsets_content(offsets: Offsets) -> Content:
    return {
        name: {"nodes": x.nodes, "values": x.values} if isinstance(x, ByOffset) else x
        for name, x in offsets._asdict().items()
    }


def _offsets(content: Content) -> Offsets:
    change, psf = ByOffset(**content["change"]), ByOffset(**content["psf"])
    return Offsets(content["pointing"], change, psf, content["is_averaged"])


def _run(content: Content, likelihood: MarkLikelihood | None) -> Run:
    stored = content["geometry"]
    region = stored["region"] and regions_to_compound_region(
        Regions.parse(stored["region"], format="ds9")
    )
    rad_max = stored["rad_max"] and tuple(stored["rad_max"])
    field, offsets = content.get("field"), content.get("offsets")  # from versions 6 and 8
    return Run(
        **{name: content[name] for name in ("name", "edges", "response", "alpha", "gti", "psf")},
        on=_events(content["on"]),
        off=_events(content["off"]),
        geometry=Geometry(
            tuple(stored["centre"]), stored["radius"], region, rad_max, stored["off_regions"]
        ),
        likelihood=likelihood,
        phases=content["phases"] and Phases(**content["phases"]),
        # Version 1 has neither.
        alpha_error=content.get("alpha_error", 0.0),
        containment=content.get("containment"),
        conditions=_conditions(content),
        field=field and Field(**field | {"pointing": tuple(field["pointing"])}),
        offsets=offsets and _offsets(offsets),
    )


def _conditions(run: Content) -> Conditions:
    stored = run.get("conditions", {})  # from version 4
    if "rad_max" not in stored:  # from version 5
        rad_max, telescope = run["geometry"]["rad_max"], str(run["on"]["meta"].get("TELESCOP"))
        may_be_attached = run["psf"] is not None and telescope.upper().startswith(POINT_LIKE)
        stored = stored | {"rad_max": rad_max, "lost_rad_max": may_be_attached and not rad_max}
    # JSON has turned each pair into a list.
    pairs = {key: tuple(value) for key, value in stored.items() if isinstance(value, list)}
    return Conditions(**(stored | pairs))


def _events_content(events: Events) -> Content:
    given = events.to_table()
    columns, scales, names = {}, {}, list(given.colnames)
    for name, column in given.columns.items():
        if isinstance(column, Time):
            scales[name], column = column.scale, np.stack([column.jd1, column.jd2], axis=-1)
        elif np.asarray(column).dtype.kind == "O":
            raise ValueError(
                f"Event column {name} holds Python objects, which FITS cannot. Remove it."
            )
        elif np.asarray(column).dtype.kind == "U":
            column = np.char.encode(np.asarray(column), "ascii", "backslashreplace")
        columns[name.encode("ascii", "backslashreplace").decode()] = column
    meta = {
        key: value for key, value in events.meta.items() if isinstance(value, str | int | float)
    }
    table = fits.table_to_hdu(Table(columns, copy=False))
    return {
        "table": table,
        "names": names,
        "time_scales": scales,
        "cell": events.cell,
        "time": events.time,
        "meta": meta,
    }


def _events(content: Content) -> Events:
    table = Table.read(content["table"], mask_invalid=False)
    columns = dict(zip(content["names"], table.columns.values(), strict=True))
    for name, scale in content["time_scales"].items():
        columns[name] = Time(
            *np.asarray(columns[name], float).reshape(-1, 2).T, format="jd", scale=scale
        )
        columns[name].format = "mjd"
    return Events(columns, content["cell"], content["time"], content["meta"])


def _factor_content(factor: Factor) -> Content:
    if isinstance(factor, Template):
        return {"type": "template", **factor.content()}
    assert isinstance(factor, Direction)
    content: Content = {
        "type": "psf",
        "scale": factor.scale,
        "scale_error": factor.scale_error,
        "model": None,
    }
    model = factor.source.model
    if isinstance(model, TemplateSpatialModel):
        image = model.map.sum_over_axes(keepdims=False)
        content["model"] = {
            "image": image.data,
            "unit": str(image.unit),
            "header": image.geom.wcs.to_header_string(),
            "position": [
                model.lon_0.quantity.to_value("deg"),
                model.lat_0.quantity.to_value("deg"),
            ],
        }
    elif model is not None:
        content["model"] = model.to_dict()
    try:
        read = direction_of(_member(content))
        same = read is not None and read.digest == factor.digest
        same |= isinstance(model, TemplateSpatialModel)
    except (KeyError, TypeError, ValueError, AttributeError):
        same = False
    if not same:
        raise ValueError(
            f"The spatial model {type(model).__name__} cannot be stored, so nothing was written. "
            "Register its class with Gammapy, or give it as a TemplateSpatialModel."
        )
    return content


def _member(content: Content) -> MarkLikelihood:
    if content["type"] == "energy":
        return EnergyLikelihood()
    if content["type"] == "time":
        return TimeLikelihood()
    if content["type"] == "template":
        return showing(Template.from_content(content))
    stored, model = content["model"], None
    if stored and "image" in stored:
        geom = WcsGeom(WCS(stored["header"]), npix=stored["image"].shape[::-1])
        image = WcsNDMap(geom, stored["image"], unit=stored["unit"])
        model = TemplateSpatialModel(image, normalize=False, filename="")
        model.lon_0.quantity, model.lat_0.quantity = stored["position"] * u.deg
    elif stored:
        tag = stored["spatial"]["type"]
        if tag in ConstantFluxSpatialModel.tag:  # which Gammapy's registry lacks
            model = ConstantFluxSpatialModel()
        else:
            model = SPATIAL_MODEL_REGISTRY.get_cls(tag).from_dict(stored)
    return PSFLikelihood(model, scale=content["scale"], scale_error=content["scale_error"])


def _likelihood(factors: list[Content]) -> MarkLikelihood | None:
    members = [_member(content) for content in factors]
    return ProductLikelihood(*members) if len(members) > 1 else next(iter(members), None)
