"""`read_simulation`: from files of simulated gammas to one weighted table."""

import glob
import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

import astropy.units as u
import gammapy.utils.pbar
import numpy as np
from astropy.table import Column, Table
from gammapy.modeling.models import SpectralModel
from tqdm.auto import tqdm

from ...likelihoods.samples import pointing_keys
from ...utils.columns import ALT_PNT, AZ_PNT, ENERGY, GAMMANESS, IS_SIMULATION, UNITS, WEIGHT
from ...utils.files import expand
from ...utils.messages import listed, warn
from ...utils.sky import polar
from ...utils.types import Array
from .cuts import Ranges, quality_cuts
from .file import TRUE_ENERGY, SimulationFile, Thrown, optional
from .hdf5 import open_dl2
from .plain import PlainFile
from .selection import CUT, INVALID, NOT_FINITE, OFF_AXIS, READ, Request, select
from .weights import checked_index, flux_of, hourly_weights, source_spectrum

FileName: TypeAlias = str | os.PathLike[str]
Part: TypeAlias = dict[str, Array]

HDF5_SIGNATURE = b"\x89HDF"
#: One offset stands for a ring that reaches this far to each side, in deg, as lstchain's does.
HALF_RING = 0.1
#: Gammas whose offsets span more than this, in deg, are not those of one source.
WIDEST_RING = 0.5
#: In TeV⁻¹ cm⁻² s⁻¹. Weights without a scale of their own are divided by it.
TYPICAL_FLUX = 1e-12


def read_simulation(
    paths: FileName | Iterable[FileName],
    spectrum: SpectralModel | float | None = None,
    *,
    offset: u.Quantity | str | None = None,
    cuts: Ranges | FileName | None = None,
    columns: Sequence[str] = (GAMMANESS,),
    algorithms: Sequence[str] = (),
    thrown_index: float | None = None,
) -> Table:
    """Read simulated gammas, as the signal sample of `TemplateLikelihood.from_events`.

    DL2 files need this package's ``dl2`` extra. Gammaness is not cut: each run's responses
    say how its data were.

    Parameters
    ----------
    paths : str, `~pathlib.Path` or list of them
        DL2 files of lstchain or ctapipe, or plain FITS, ECSV or CSV tables. Wildcards are expanded.
    spectrum : `~gammapy.modeling.models.SpectralModel` or float, optional
        The source's spectrum, or the index of its power law. By default 2.5, except that a plain
        table keeps its ``WEIGHT`` column.
    offset : `~astropy.units.Quantity`, optional
        The source's distance from the pointing, such as ``"0.4 deg"``, which selects the gammas
        within 0.1° of that; or the least and the largest distance. Diffuse gammas need it.
    cuts : dict, str or `~pathlib.Path`, optional
        The quality cuts of the data: the config file of ``lstchain_create_irf_files``, or ranges of
        the files' own columns in their own units, such as ``{"intensity": (50, np.inf)}``.
    columns : list of str, optional
        The variables to keep for templates.
    algorithms : list of str, optional
        Where a ctapipe file has several classifiers, energies or directions, the ones to use.
    thrown_index : float, optional
        For plain tables, which do not record it: 2 if the gammas were thrown as E⁻².

    Returns
    -------
    `~astropy.table.Table`
        The ``columns`` in capitals, the reconstructed ``ENERGY`` in TeV, ``THETA2`` in deg² from
        the true direction, and ``WEIGHT``. From DL2 files, that is how often the source gives the
        event in an hour. ``ALT_PNT`` and ``AZ_PNT`` are the pointing, if it is known. ``meta``
        counts the events that were read (``N_READ``), and those that were not reconstructed
        (``N_INVAL``), failed the cuts (``N_CUT``) or the offset (``N_OFFSET``), or were NaN
        (``N_NAN``).
    """
    files, model = _files(paths), source_spectrum(spectrum)
    are_dl2 = _are_dl2(files, thrown_index)
    index = None if thrown_index is None else checked_index(thrown_index, "thrown_index")
    names = [name.upper() for name in _as_list(columns)]
    keeps_weights = not are_dl2 and index is None
    request = Request(names, quality_cuts(cuts), _offsets(offset), keeps_weights)

    parts: list[Part] = []
    thrown: dict[int, list[Thrown]] = defaultdict(list)
    tally: Counter[str] = Counter()
    reach: list[float] = []
    for path in files:
        with _opened(path, are_dl2, _as_list(algorithms)) as file:
            if keeps_weights:
                _check_own_weights(file, spectrum)
            own, show = [], gammapy.utils.pbar.SHOW_PROGRESS_BAR
            with tqdm(desc=path.name, total=file.n_events, unit=" events", disable=not show) as bar:
                for chunk in select(file, request):
                    own += [chunk.columns] if chunk.columns[ENERGY].size else []
                    tally.update(chunk.tally)
                    reach += chunk.offsets
                    bar.update(chunk.tally[READ])
        parts += own
        for key, run in _runs_by_pointing(file.thrown, own):
            thrown[key].append(run)
    _check_selection(tally, reach, request, bool(parts))

    for part in parts:
        if are_dl2:
            _weigh(part, model, thrown, request)
        elif index is not None:
            energy = part.pop(TRUE_ENERGY).astype(float)
            weight = flux_of(model, energy * u.TeV) * energy**index / TYPICAL_FLUX
            part[WEIGHT] = weight.value.astype(np.float32)
    return _joined(parts, tally)


def _as_list(names: Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _files(paths: FileName | Iterable[FileName]) -> list[Path]:
    files: list[Path] = []
    for given in [paths] if isinstance(paths, str | os.PathLike) else paths:
        path = expand(given)
        found = [path] if path.exists() else sorted(map(Path, glob.glob(str(path))))
        if not found or not all(each.is_file() for each in found):
            raise FileNotFoundError(f"{path} is not a file. Give files, or a pattern such as *.h5.")
        files += found
    if not files:
        raise ValueError("No file is given. Give the DL2 files of the simulated gammas.")
    if twice := [path for path, n in Counter(path.resolve() for path in files).items() if n > 1]:
        raise ValueError(f"{listed(twice)} is given twice, and would count twice. Keep one.")
    return files


def _are_dl2(files: Sequence[Path], thrown_index: float | None) -> bool:
    kinds = set()
    for path in files:
        with path.open("rb") as file:
            kinds.add(file.read(len(HDF5_SIGNATURE)) == HDF5_SIGNATURE)
    if len(kinds) > 1:
        raise ValueError("DL2 files and plain tables have unlike weights. Give one kind alone.")
    if True in kinds and thrown_index is not None:
        raise ValueError("DL2 files record how their gammas were thrown. Leave out thrown_index.")
    return True in kinds


def _offsets(offset: u.Quantity | str | None) -> Array | None:
    """Return the least and the largest offset in deg."""
    if offset is None:
        return None
    try:
        ends = np.ravel(u.Quantity(offset).to_value("deg"))
    except (TypeError, ValueError):
        ends = np.empty(0)
    if ends.size == 1 and ends[0] >= 0:
        return np.maximum(ends + np.array([-HALF_RING, HALF_RING]), 0)
    if ends.size == 2 and 0 <= ends[0] < ends[1]:
        return ends
    raise ValueError(
        f"offset must be an angle such as '0.4 deg', or [low, high] * u.deg; got {offset!r}."
    )


@contextmanager
def _opened(path: Path, is_dl2: bool, algorithms: list[str]) -> Iterator[SimulationFile]:
    """Yield a file's events. Any error that they cause names it."""
    try:
        if not is_dl2:
            if algorithms:
                raise ValueError("a plain table has no algorithms to choose from. Leave them out.")
            yield PlainFile(path)
            return
        optional("pyirf")  # now, and not after all the reading
        optional("hdf5plugin")  # which knows the pipelines' compression
        with optional("h5py").File(path, "r") as file:
            yield open_dl2(file, algorithms)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    except (OSError, KeyError) as error:
        raise OSError(f"{path} is truncated or damaged ({error}). Copy it again.") from error


def _check_own_weights(file: SimulationFile, spectrum: object) -> None:
    if not file.has(WEIGHT) or spectrum is not None:
        cure = "leave out the spectrum to keep its" if file.has(WEIGHT) else "give the table a"
        raise ValueError(
            "it does not say with which spectrum its gammas were thrown. State that with "
            f"thrown_index (--thrown-index on the command line), or {cure} {WEIGHT} column."
        )


def _keys(part: Part) -> Array:
    """Return a number for each event's pointing."""
    if ALT_PNT not in part:
        return np.zeros(part[ENERGY].size, dtype=int)
    return pointing_keys(part[ALT_PNT], part[AZ_PNT])


def _runs_by_pointing(thrown: list[Thrown], parts: list[Part]) -> Iterator[tuple[int, Thrown]]:
    """Yield each of a file's runs with the nearest pointing that its selected events have."""
    pointings: dict[int, tuple[float, float]] = {}
    for part in parts if thrown else ():
        for key, row in zip(*np.unique(_keys(part), return_index=True), strict=True):
            pointings[key] = (part[AZ_PNT][row], part[ALT_PNT][row]) if ALT_PNT in part else (0, 0)
    if pointings:
        keys, (azimuth, altitude) = list(pointings), np.array(list(pointings.values()), float).T
        for run in thrown:
            yield keys[polar((run.azimuth, run.altitude), azimuth, altitude)[0].argmin()], run


def _check_selection(
    tally: Counter[str], reach: list[float], request: Request, any_left: bool
) -> None:
    if not any_left:
        raise ValueError(
            f"None of the {tally[READ]} simulated events is left: {tally[INVALID]} were not "
            f"reconstructed, {tally[CUT]} failed the cuts, {tally[OFF_AXIS]} lie at another "
            f"offset, and {tally[NOT_FINITE]} are NaN. Check the cuts and the offset."
        )
    if tally[NOT_FINITE]:
        warn(
            f"{tally[NOT_FINITE]} of the {tally[READ]} simulated events are left out, since a "
            "column is NaN or their energy is not above 0. Check that the data were cut alike."
        )
    if request.offsets is None and reach and max(reach) - min(reach) > WIDEST_RING:
        raise ValueError(
            f"The simulated gammas lie from {min(reach):.2g} to {max(reach):.2g} deg from the "
            "pointing, and their shapes change with that. Give the source's offset (--offset on "
            "the command line)."
        )


def _weigh(
    part: Part, model: SpectralModel, thrown: dict[int, list[Thrown]], request: Request
) -> None:
    """Put weights in place of the true energies of events from a DL2 file."""
    keys, energy = _keys(part), part.pop(TRUE_ENERGY).astype(float)
    offsets = np.array([0.0, 180.0]) if request.offsets is None else request.offsets
    part[WEIGHT] = np.empty(keys.size, dtype=np.float32)
    for key in np.unique(keys):
        here = keys == key
        part[WEIGHT][here] = hourly_weights(energy[here], model, thrown[key], offsets)


def _joined(parts: list[Part], tally: Counter[str]) -> Table:
    """Return the table. Each column leaves the parts as it enters, so that none is held twice."""
    if len({tuple(part) for part in parts}) > 1:
        raise ValueError("Some of the files give their pointing, and some do not. Give one kind.")
    units = UNITS | {ALT_PNT: "deg", AZ_PNT: "deg"}
    columns = [
        Column(np.concatenate([p.pop(name) for p in parts]), name, unit=units.get(name), copy=False)
        for name in list(parts[0])
    ]
    return Table(columns, meta={IS_SIMULATION: True, **tally}, copy=False)
