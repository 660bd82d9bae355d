"""Reading an ``AnalysisConfig``, and checking it before any work is done."""

import difflib
import inspect
import re
from datetime import date, datetime
from functools import reduce
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.time import Time
from gammapy.analysis import AnalysisConfig
from gammapy.analysis.config import EnergyAxisConfig, GammapyBaseConfig
from gammapy.makers import ReflectedRegionsBackgroundMaker, ReflectedRegionsFinder, SafeMaskMaker
from gammapy.maps import Map
from pydantic import BaseModel, ValidationError

from ..makers.field import FieldBackgroundMaker
from ..utils.files import Content
from ..utils.limits import LIMITS
from ..utils.messages import listed, warn
from ..utils.text import read_yaml
from .console import blame, describe, shorten

#: Settings without effect here, which are reported unless they have Gammapy's default.
UNUSED = {
    "general.log": "warnings go to stderr and to summary.txt",
    "general.outdir": "the results go to --output",
    "general.datasets_file": "the runs are reduced anew, and the datasets go to --output",
    "general.models_file": "give the model with --model",
    "datasets.geom.wcs": "it is for 3D analyses",
    "datasets.geom.selection": "for a 1D offset cut, set offset-max in datasets.safe_mask",
    "datasets.map_selection": "it is for 3D analyses",
    "excess_map": "it is for 3D analyses",
}
TIME_RANGES = ("observations", "obs_time"), ("light_curve", "time_intervals")
#: From 1968 to 2077. Any other number is rather a year, a Julian date or a count of seconds.
MJD_RANGE = 40_000, 80_000

#: By datasets.background.method.
BACKGROUND_MAKERS = {
    "reflected": ReflectedRegionsBackgroundMaker,
    "fov_background": FieldBackgroundMaker,
}
#: The parameters with which Gammapy's fov_background scales a model.
OF_BACKGROUND_MODEL = (
    "method",
    "spectral_model",
    "spatial_model",
    "min_counts",
    "min_npred_background",
)


def read_config(path: Path) -> AnalysisConfig:
    """Return the settings of a 1D analysis, or raise with the key at fault."""
    config = read_any_config(path)
    with blame(path):
        _check_datasets(config)
    given, default = config.model_dump(mode="json"), AnalysisConfig().model_dump(mode="json")
    for key, reason in UNUSED.items():
        own, usual = (reduce(dict.__getitem__, key.split("."), d) for d in (given, default))
        if own != usual:
            warn(f"{key} is not applied: {reason}.")
    return config


def read_any_config(path: Path) -> AnalysisConfig:
    """Return the settings of any analysis, of which only the selection of runs is checked."""
    with blame(path):
        settings = read_yaml(path)
        settings = {key: {} if value is None else value for key, value in settings.items()}
        _read_times(settings)
        try:
            config = AnalysisConfig.model_validate(settings)
        except Exception as error:
            raise ValueError(_fault(AnalysisConfig(), settings) or describe(error)) from error
        drop_default_axes(config)
        _check_selection(config)
    return config


def drop_default_axes(config: AnalysisConfig) -> None:
    """Empty the axes that a ``config`` leaves out: Gammapy's would keep only 1 to 10 TeV."""
    axes = config.datasets.geom.axes
    for name in {"energy", "energy_true"} - axes.model_fields_set:
        setattr(axes, name, EnergyAxisConfig())


def _read_times(settings: Content) -> None:
    """Replace the times in the settings by ``Time``, which Gammapy makes of quoted dates only."""
    for section, name in TIME_RANGES:
        times = settings[section].get(name) if isinstance(settings.get(section), dict) else None
        for end in ("start", "stop"):
            if isinstance(times, dict) and (value := times.get(end)) not in (None, []):
                with blame(f"{section}.{name}.{end}"):
                    times[end] = _time(value)


def _time(value: object) -> Time:
    """Return a date, an MJD or a list of them as a time in UTC."""
    if isinstance(value, list):
        return Time([_time(each) for each in value])
    if isinstance(value, date):  # YAML reads one without quotes so
        return Time(value if isinstance(value, datetime) else value.isoformat())
    if not re.fullmatch(r"\d+\.?\d*", str(value)):
        try:
            return Time(value)
        except (TypeError, ValueError):
            pass
    elif MJD_RANGE[0] < float(str(value)) < MJD_RANGE[1]:
        return Time(float(str(value)), format="mjd")
    raise ValueError(
        f"{shorten(repr(value), 80)} is no time. Give a date in UTC, such as 2004-12-04 or "
        "2004-12-04T22:00:00, or an MJD such as 53343.9."
    )


def _fault(section: BaseModel, settings: Content, prefix: str = "") -> str | None:
    """Try the settings one by one: some of Gammapy's validators fail without naming the key."""
    known = list(type(section).model_fields)
    for name, value in settings.items():
        key = f"{prefix}{shorten(name, 60)}"
        if name not in known:
            close = difflib.get_close_matches(str(name).lower(), known, 1)
            cure = f"Did you mean {close[0]}?" if close else f"Choose from {', '.join(known)}."
            return f"unknown key {key}. {cure}"
        member = getattr(section, name)
        if isinstance(member, BaseModel) and isinstance(value, dict):
            if fault := _fault(member, value, f"{key}."):
                return fault
            continue
        try:
            type(section).model_validate({name: value})
        except Exception as error:
            reason = error.errors()[0]["msg"] if isinstance(error, ValidationError) else str(error)
            reason = shorten(reason.removeprefix("Value error, "), 200).rstrip(".")
            example = {"radius": "0.25 deg", "lon": "83.63 deg", "lat": "22.01 deg"}.get(name)
            example = "1 TeV" if name in ("min", "max") else example
            cure = f" Give a number with its unit, such as '{example}'." if example else ""
            return f"{key} cannot be {shorten(repr(value), 80)}: {reason}.{cure}"
    return None


def _get(config: AnalysisConfig, key: str) -> GammapyBaseConfig:
    """Return the section with a dotted name."""
    return reduce(getattr, key.split("."), config)


def is_set(config: AnalysisConfig, key: str, optional: bool = False) -> bool:
    """Raise unless a section is complete or, if optional, empty. Return whether it is set."""
    section = dict(_get(config, key))
    missing = [name for name, value in section.items() if value is None]
    if optional and len(missing) == len(section):
        return False
    if missing:
        raise ValueError(f"{key} lacks {', '.join(missing)}. Set all of {', '.join(section)}.")
    return True


def _check_circle(config: AnalysisConfig, key: str, widest: u.Quantity) -> None:
    circle = _get(config, key)
    if not 0 * u.deg < circle.radius <= widest:
        raise ValueError(f"{key}.radius must be above 0 and up to {widest}; got {circle.radius}.")
    if not (np.isfinite(circle.lon) and abs(circle.lat) <= 90 * u.deg):
        raise ValueError(
            f"{key} has lon {circle.lon} and lat {circle.lat}, which is not on the sky. Are they "
            "swapped?"
        )


def check_axis(config: AnalysisConfig, key: str) -> None:
    """Raise unless a complete energy axis is valid."""
    axis, most = _get(config, key), LIMITS["energy bins"]
    if not 0 * u.TeV < axis.min < axis.max < np.inf * u.TeV:
        raise ValueError(f"{key} needs 0 < min < max; got {axis.min} and {axis.max}.")
    if not 1 <= axis.nbins <= most:
        raise ValueError(f"{key}.nbins must be from 1 to {most}; got {axis.nbins}.")


def _check_datasets(config: AnalysisConfig) -> None:
    datasets = config.datasets
    if datasets.type != "1d":
        raise ValueError(
            f"datasets.type is {datasets.type!r}, but BASiL needs On and Off regions. Set it to "
            "'1d', with datasets.on_region."
        )
    background = datasets.background
    if background.method not in BACKGROUND_MAKERS:
        raise ValueError(
            f"datasets.background.method is {background.method or 'not set'}, but BASiL needs Off "
            "events. Set it to 'reflected', or to 'fov_background' for the whole camera."
        )
    is_set(config, "datasets.on_region")
    _check_circle(config, "datasets.on_region", 5 * u.deg)
    for key in "datasets.geom.axes.energy", "datasets.geom.axes.energy_true":
        if is_set(config, key, optional=True):
            check_axis(config, key)
    is_set(config, "flux_points.energy")
    check_axis(config, "flux_points.energy")
    span = config.fit.fit_range
    if span.min is not None and span.max is not None and not span.min < span.max:
        raise ValueError(f"fit.fit_range needs min < max; got {span.min} and {span.max}.")
    for name in OF_BACKGROUND_MODEL if background.method == "fov_background" else ():
        if background.parameters.pop(name, None) is not None:
            warn(
                f"datasets.background.parameters.{name} is not applied: each run's background is "
                "fitted to its own events. use_background_model: true starts that from the model."
            )
    with blame("datasets.safe_mask.parameters"):
        _check_keys(datasets.safe_mask.parameters, SafeMaskMaker)
        SafeMaskMaker(methods=datasets.safe_mask.methods, **datasets.safe_mask.parameters)
    with blame("datasets.background.parameters"):
        _check_keys(background.parameters, BACKGROUND_MAKERS[background.method])
        BACKGROUND_MAKERS[background.method](**background.parameters)
    if background.exclusion is not None:
        with blame(f"datasets.background.exclusion, {background.exclusion}"):
            Map.read(background.exclusion)


def _check_keys(parameters: Content, maker: type) -> None:
    """Raise if a ``maker`` does not take some ``parameters``."""
    takers = [maker, *[ReflectedRegionsFinder] * (maker is ReflectedRegionsBackgroundMaker)]
    known = [name for each in takers for name in inspect.signature(each).parameters]
    known = [x for x in known if x not in ("methods", "exclusion_mask", "region_finder", "kwargs")]
    if unknown := [name for name in parameters if name not in known]:
        raise ValueError(f"unknown key {listed(unknown)}. Choose from {', '.join(known)}.")


def _check_selection(config: AnalysisConfig) -> None:
    if config.general.n_jobs < 1:
        raise ValueError(f"general.n_jobs must be at least 1; got {config.general.n_jobs}.")
    if is_set(config, "observations.obs_cone", optional=True):
        _check_circle(config, "observations.obs_cone", 180 * u.deg)
    if is_set(config, "observations.obs_time", optional=True):
        start, stop = config.observations.obs_time.start, config.observations.obs_time.stop
        if start.shape != stop.shape or not np.all(start < stop):
            raise ValueError("observations.obs_time needs one later stop for each start.")
        order = start.ravel().argsort()
        if np.any(start.ravel()[order][1:] < stop.ravel()[order][:-1]):
            raise ValueError(
                "observations.obs_time has intervals that overlap, which would count events twice. "
                "Merge them."
            )
