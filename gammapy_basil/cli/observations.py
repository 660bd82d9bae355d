"""Selecting the runs, and naming those that Gammapy would skip quietly."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from gammapy.analysis import Analysis, AnalysisConfig
from gammapy.data import DataStore, Observation
from gammapy.data.data_store import MissingRequiredHDU

from ..utils.limits import check_limit
from ..utils.messages import listed, warn
from ..utils.text import read_text
from .console import blame, progress_bars

POINT_LIKE = (
    "Point-like data need --psf, with a FITS PSF or a CSV table that has the columns energy [TeV] "
    "and theta68 [deg], and no psf in observations.required_irf."
)


def leave_out(runs: Sequence[int | str], reason: str) -> None:
    """Name every one of some runs that are not analysed."""
    if runs:
        names = ", ".join(map(str, runs))
        warn(f"{'Runs' if len(runs) > 1 else 'Run'} {names} left out: {reason}")


def require_needed_responses(config: AnalysisConfig, has_own_psf: bool) -> None:
    """Ask only for responses that are used, unless the config lists them.

    Gammapy's default would leave out every run without a background model.
    """
    if "required_irf" in config.observations.model_fields_set:
        return
    background, safe_mask = config.datasets.background, config.datasets.safe_mask
    uses_model = background.parameters.get("use_background_model") or (
        "bkg-peak" in safe_mask.methods and safe_mask.parameters.get("irfs") == "DL3"
    )
    needs = {"aeff": True, "edisp": True, "psf": not has_own_psf, "bkg": uses_model}
    config.observations.required_irf = [name for name, is_needed in needs.items() if is_needed]


def select_observations(config: AnalysisConfig) -> list[Observation]:
    """Return the runs that the config selects. A run cut by time may come in several parts."""
    config = config.model_copy(deep=True)
    settings = config.observations
    store = open_store(settings.datastore)
    key = "observations.obs_ids"
    if settings.obs_file is not None:
        if settings.obs_ids:
            raise ValueError("Both observations.obs_ids and obs_file are set. Keep one.")
        key = f"observations.obs_file, {settings.obs_file}"
        with blame(key):
            settings.obs_ids, settings.obs_file = _read_ids(settings.obs_file), None
    if store.obs_table is None:
        raise ValueError(
            f"observations.datastore: {settings.datastore} has no obs-index.fits.gz. Add one."
        )
    known = set(store.obs_ids) & set(store.obs_table["OBS_ID"])
    if unknown := [run for run in settings.obs_ids if run not in known]:
        raise ValueError(f"{key}: {settings.datastore} has no run {listed(unknown)}.")
    if repeated := [run for run, count in Counter(settings.obs_ids).items() if count > 1]:
        raise ValueError(
            f"{key}: run {listed(repeated)} is listed twice, and would count twice. Keep one."
        )

    # Each criterion is added in turn, to tell which one drops a run.
    times, required = settings.obs_time, settings.required_irf
    settings.obs_time, settings.required_irf = type(times)(), []
    in_cone = [observation.obs_id for observation in _select(config)]
    leave_out(
        [run for run in settings.obs_ids if run not in in_cone],
        "outside observations.obs_cone, or without events.",
    )
    if not in_cone:
        raise ValueError("No run is selected. Check observations.obs_cone and obs_ids.")
    check_limit("runs", len(in_cone), "Select fewer with observations.obs_ids or obs_cone.")

    settings.required_irf = required
    complete = _with_responses(store, in_cone, required)
    settings.obs_ids, settings.obs_time = complete, times
    observations = _select(config)
    in_time = {observation.obs_id for observation in observations}
    leave_out([run for run in complete if run not in in_time], "outside observations.obs_time.")
    if not observations:
        raise ValueError("No run lies within observations.obs_time. Check it; its scale is UTC.")
    return observations


def files_of(config: AnalysisConfig, observations: Sequence[Observation]) -> list[Path]:
    """Return the files in a ``config``'s data store that hold some ``observations``."""
    table = open_store(config.observations.datastore).hdu_table
    rows = np.flatnonzero(np.isin(table["OBS_ID"], [each.obs_id for each in observations]))
    return [table.location_info(row).path() for row in rows]


def _select(config: AnalysisConfig) -> list[Observation]:
    analysis = Analysis(config)
    with blame("observations"), progress_bars(False):
        analysis.get_observations()
    return list(analysis.observations)


def open_store(path: Path) -> DataStore:
    """Return the data store at a ``path``, or say why there is none."""
    if not path.exists():
        cure = (
            "A variable in it is not set."
            if "$" in str(path)
            else "A relative path starts from the current folder."
            if not path.is_absolute()
            else "Give the folder that holds hdu-index.fits.gz."
        )
        raise FileNotFoundError(f"observations.datastore: {path} does not exist. {cure}")
    with blame(f"observations.datastore, {path}"):
        return DataStore.from_file(path) if path.is_file() else DataStore.from_dir(path)


def _read_ids(path: Path) -> list[int]:
    """Read one run per line. Gammapy's reader would drop all but the first of a line."""
    runs = []
    for number, line in enumerate(read_text(path).splitlines(), 1):
        entry = line.split("#")[0].strip()
        if entry and not entry.isdecimal():
            raise ValueError(f"line {number} is {entry!r}. Give one run number per line.")
        runs += [int(entry)] if entry else []
    if not runs:
        raise ValueError("it lists no runs. Give one run number per line.")
    return runs


def _with_responses(store: DataStore, runs: list[int], required: list[str]) -> list[int]:
    """Return the runs that have the required responses, and name the others."""
    complete, lacking = [], {}
    for run in runs:
        try:
            store.obs(run, required)
            complete.append(run)
        except MissingRequiredHDU:
            present = store.hdu_table["HDU_TYPE"][store.hdu_table["OBS_ID"] == run]
            lacking[run] = ", ".join(name for name in required if name not in list(present))
    for missing in dict.fromkeys(lacking.values()):
        leave_out(
            [run for run in lacking if lacking[run] == missing],
            f"no {missing}, which observations.required_irf asks for.",
        )
    if not complete:
        # A RAD_MAX that is the same at all energies is a keyword, and has no entry of its own.
        is_point_like = any(
            "psf" in missing or "rad_max" in missing for missing in lacking.values()
        )
        cure = POINT_LIKE if is_point_like else "A 1D analysis needs only [aeff, edisp, psf]."
        raise ValueError(f"No run has all the responses in observations.required_irf. {cure}")
    return complete
