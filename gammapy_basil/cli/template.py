"""``gammapy-basil template``: from simulated gammas to a template file and its plot."""

from collections.abc import Sequence
from pathlib import Path

import astropy.units as u
import click
from astropy.table import Table
from gammapy.modeling.models import SpectralModel

from ..likelihoods.conditions import described
from ..likelihoods.template import TemplateLikelihood, check_background_error, template_of
from ..simulation.dl2.cuts import Ranges, quality_cuts
from ..simulation.dl2.read import read_simulation
from ..simulation.dl2.selection import CUT, INVALID, NOT_FINITE, OFF_AXIS, READ
from ..simulation.dl2.weights import checked_index
from ..utils.columns import THETA2
from ..utils.messages import listed
from . import report
from .console import blame
from .models import read_spectrum
from .output import staged

LOSSES = {
    INVALID: "not reconstructed",
    CUT: "failed the quality cuts",
    OFF_AXIS: "at another offset",
    NOT_FINITE: "NaN",
}


def chosen_cuts(config: Path | None, ranges: Sequence[tuple[str, float, float]]) -> Path | Ranges:
    """Return the cuts of ``--config`` or of ``--cut``."""
    if config and ranges:
        raise ValueError("Both --config and --cut are given. Put all cuts into one of them.")
    names = [name for name, _, _ in ranges]
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"--cut names {listed(twice)} twice. Give one range for each column.")
    return config or {name: (low, high) for name, low, high in ranges}


def source_spectrum(model: Path | None, index: float | None) -> SpectralModel | float | None:
    """Return the spectrum of ``--model`` or of ``--index``."""
    if model and index is not None:
        raise ValueError("Both --model and --index are given. Keep one.")
    if model:
        return read_spectrum(model)
    return None if index is None else checked_index(index, "--index")


def make_template(
    files: Sequence[str],
    output: Path,
    column: str,
    spectrum: SpectralModel | float | None,
    offset: float | None,
    cuts: Path | Ranges,
    algorithms: Sequence[str],
    thrown_index: float | None,
    background_error: float,
    overwrite: bool,
) -> None:
    """Read, estimate and write."""
    with blame("--background-error"):
        check_background_error(background_error)
    stem = output.name.removesuffix(".gz").removesuffix(".fits")
    if not output.name.endswith((".fits", ".fits.gz")):
        raise ValueError(f"--output must end in .fits or .fits.gz; got {output}.")
    names = output.name, *report.pictures(stem)

    with staged(output.parent, names, overwrite) as folder:
        gammas = read_simulation(
            files,
            spectrum,
            offset=None if offset is None else offset * u.deg,
            cuts=cuts,
            columns=[column],
            algorithms=algorithms,
            thrown_index=thrown_index,
        )
        template = TemplateLikelihood.from_events(column.upper(), gammas)
        template = template.with_background_error(background_error)
        # Under a name of our own at first, since a $ in the user's would be taken for a variable.
        written = folder / f"template{output.name.removeprefix(stem)}"
        template.write(written)
        written.rename(folder / output.name)
        with report.picture(folder, stem, dpi=120):
            template.peek()
    click.echo(_summary(gammas, template, cuts).encode("ascii", "backslashreplace").decode())
    files_written = (path for path in map(output.with_name, names) if path.exists())
    click.echo(f"Written to {', '.join(map(str, files_written))}", err=True)


def _summary(gammas: Table, template: TemplateLikelihood, cuts: Path | Ranges) -> str:
    losses = [f"{gammas.meta[key]} {words}" for key, words in LOSSES.items() if gammas.meta[key]]
    nodes = template_of(template).nodes
    ranges = (node.tables.energy_edges[[0, -1]] for node in nodes)
    columns = [
        ["Pointing", *(described(n.pointing) if n.pointing else "unknown" for n in nodes)],
        ["E [TeV]", *(f"{low:.3g} - {high:.3g}" for low, high in ranges)],
        ["Energy bins", *(str(len(node.shapes)) for node in nodes)],
        ["Effective events", *(f"{node.tables.n_signal.sum():.0f}" for node in nodes)],
    ]
    return "\n".join(
        [
            f"Gammas: {len(gammas)} of {gammas.meta[READ]}"
            + (f" ({', '.join(losses)})" if losses else ""),
            f"Quality cuts: {str(quality_cuts(cuts)) or 'none. They must be those of the data.'}",
            f"\nTemplate of {template.column}, given {THETA2}:",
            report.table(columns),
        ]
    )
