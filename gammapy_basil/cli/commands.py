"""The commands and their options."""

import sys
from pathlib import Path

import click

from ..forward.run import USUAL_ALPHA_ERROR
from ..likelihoods.given import is_theta2
from ..likelihoods.psf import USUAL_SCALE_ERROR
from ..likelihoods.template import BACKGROUND_ERROR
from .console import console
from .demo import run_demo
from .first_config import write_config
from .run import Choices, run_analysis
from .sky_map import MapChoices, run_map
from .template import chosen_cuts, make_template, source_spectrum

FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
ANGLE = click.FloatRange(min=0, max=180, min_open=True)
traceback_option = click.option(
    "--traceback", is_flag=True, help="Show where an error arose, for a bug report."
)
folder_option = click.option(
    "--output",
    "-o",
    required=True,
    metavar="DIR",
    type=click.Path(file_okay=False, path_type=Path),
    help="The folder for the results.",
)
progress_option = click.option(
    "--progress/--no-progress",
    default=None,
    help="Show progress bars. By default, only on a terminal.",
)


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="gammapy-basil", prog_name="gammapy-basil")
def main() -> None:
    """Bayesian flux points without cuts (BASiL), for Gammapy."""


@main.command()
@traceback_option
def demo(traceback: bool) -> None:
    """Compare BASiL's flux points with Gammapy's.

    It uses the H.E.S.S. Crab runs if $GAMMAPY_DATA holds them, and else a simulated observation.
    It writes flux_points.fits and violin.png to ./basil-demo/, in place of an earlier demo's.
    """
    with console(traceback):
        run_demo(Path("basil-demo"))


@main.command("config")
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option(
    "--position",
    type=(float, float),
    required=True,
    metavar="RA DEC",
    help="The source's, in ICRS deg.",
)
@click.option("--name", default="source", show_default=True, help="The source's.")
@click.option(
    "--output",
    "-o",
    default="config.yaml",
    show_default=True,
    metavar="FILE",
    type=click.Path(dir_okay=False, path_type=Path),
    help="The file to write.",
)
@click.option("--overwrite", is_flag=True, help="Replace that file.")
@traceback_option
def first_config(
    data: Path,
    position: tuple[float, float],
    name: str,
    output: Path,
    overwrite: bool,
    traceback: bool,
) -> None:
    """Write a first config file for the run command.

    DATA is a folder with Gammapy's index files. The runs, the On region, the background's method
    and the energies are chosen to suit those data.
    """
    with console(traceback):
        write_config(data, *position, name, output, overwrite)


@main.command()
@click.argument("config", type=FILE)
@folder_option
@click.option(
    "--model",
    type=FILE,
    help="A Gammapy models YAML file to fit. By default, a power law named as flux_points.source.",
)
@click.option(
    "--free-spatial",
    is_flag=True,
    help="Fit the positions and sizes that are free in --model, or else a point's position.",
)
@click.option(
    "--template",
    type=FILE,
    help="A file from the template command, whose variable is scored as well.",
)
@click.option(
    "--psf",
    type=FILE,
    help="For point-like runs: a FITS PSF, or a CSV or ECSV table of energy and theta68.",
)
@click.option(
    "--psf-scale",
    type=float,
    default=1.0,
    help="A factor on the PSF's width, if that is known to be too narrow or too wide.",
)
@click.option(
    "--psf-scale-error",
    type=float,
    default=USUAL_SCALE_ERROR,
    show_default=True,
    help="The relative uncertainty of the PSF's width. 0 makes it exact.",
)
@click.option(
    "--alpha-error",
    type=float,
    default=USUAL_ALPHA_ERROR,
    show_default=True,
    help="The relative uncertainty of alpha. 0 makes it exact.",
)
@click.option(
    "--energy/--no-energy",
    default=True,
    help="Whether to score the events' energies beside their directions, as by default.",
)
@click.option(
    "--n-jobs",
    type=click.IntRange(min=1),
    help="The number of worker processes. By default, general.n_jobs.",
)
@progress_option
@click.option("--overwrite", is_flag=True, help="Replace earlier results in the folder.")
@click.version_option(package_name="gammapy-basil", prog_name="gammapy-basil")
@traceback_option
def run(
    config: Path,
    output: Path,
    model: Path | None,
    free_spatial: bool,
    template: Path | None,
    psf: Path | None,
    psf_scale: float,
    psf_scale_error: float,
    alpha_error: float,
    energy: bool,
    n_jobs: int | None,
    progress: bool | None,
    overwrite: bool,
    traceback: bool,
) -> None:
    """Make flux points from a Gammapy config file.

    CONFIG is an AnalysisConfig YAML file for a 1D analysis, whose background method is reflected or
    fov_background. The data are reduced, the model is fitted, and the points are printed. The
    folder gets flux_points.fits, the datasets, the fitted model, and the violin, detection and
    diagnostic plots. With a light_curve section, it gets light_curve.fits and its plot as well.
    """
    with console(traceback, sys.stderr.isatty() if progress is None else progress) as messages:
        choices = Choices(
            model, free_spatial, template, psf, psf_scale, psf_scale_error, alpha_error, energy
        )
        run_analysis(config, output, choices, n_jobs, overwrite, messages)


@main.command("map")
@click.argument("data", type=click.Path(exists=True, path_type=Path))
@folder_option
@click.option(
    "--region",
    type=(float, float, float),
    metavar="RA DEC RADIUS",
    help="The error circle in which a source is sought, in ICRS deg.",
)
@click.option("--alert", type=FILE, help="A FITS map of probability instead: HEALPix or WCS.")
@click.option(
    "--run",
    "runs",
    type=int,
    multiple=True,
    help="A run to use. May be repeated. By default, the config's, or all that see the region.",
)
@click.option("--width", type=ANGLE, metavar="DEG", help="The map's. By default, what is needed.")
@click.option("--binsz", type=ANGLE, metavar="DEG", help="A pixel's side. By default, 0.025.")
@click.option("--index", type=float, default=2.5, show_default=True, help="Of the power law.")
@click.option("--template", type=FILE, help="A file from the template command.")
@click.option("--psf", type=FILE, help="For point-like runs, as in the run command.")
@click.option("--n-jobs", type=click.IntRange(min=1), help="The number of worker processes.")
@progress_option
@click.option("--overwrite", is_flag=True, help="Replace an earlier map in the folder.")
@traceback_option
def sky_map(
    data: Path,
    output: Path,
    region: tuple[float, float, float] | None,
    alert: Path | None,
    runs: tuple[int, ...],
    width: float | None,
    binsz: float | None,
    index: float,
    template: Path | None,
    psf: Path | None,
    n_jobs: int | None,
    progress: bool | None,
    overwrite: bool,
    traceback: bool,
) -> None:
    """Map the sky, and list the sources with their p-values after trials.

    DATA is a folder with Gammapy's index files, or an AnalysisConfig YAML file. The folder of
    results gets maps.fits, sources.ecsv and the plot.
    """
    with console(traceback, sys.stderr.isatty() if progress is None else progress) as messages:
        choices = MapChoices(runs, region, alert, width, binsz, index, template, psf)
        run_map(data, output, choices, n_jobs, overwrite, messages)


@main.command()
@click.argument("files", nargs=-1, required=True)
@click.option(
    "--output",
    "-o",
    required=True,
    metavar="FILE",
    type=click.Path(dir_okay=False, path_type=Path),
    help="The FITS file to write. The plot goes beside it.",
)
@click.option("--config", type=FILE, help="lstchain's config file with the data's quality cuts.")
@click.option(
    "--cut",
    type=(str, float, float),
    multiple=True,
    metavar="COLUMN LOW HIGH",
    help="A quality cut in place of --config, such as: intensity 50 inf. May be repeated.",
)
@click.option(
    "--offset",
    type=click.FloatRange(min=0),
    metavar="DEG",
    help="The source's distance from the pointing. Diffuse gammas need it.",
)
@click.option("--index", type=float, help="The index of the source's power law. By default, 2.5.")
@click.option("--model", type=FILE, help="A Gammapy models YAML file, in place of --index.")
@click.option(
    "--column",
    default="GAMMANESS",
    show_default=True,
    help="The variable to score, by its name in the event lists.",
)
@click.option(
    "--algorithm",
    multiple=True,
    metavar="NAME",
    help="Which of several classifiers, energies or directions of ctapipe. May be repeated.",
)
@click.option(
    "--thrown-index",
    type=float,
    help="For a plain table without weights: 2 if its gammas were thrown as E^-2.",
)
@click.option(
    "--background-error",
    type=float,
    help="By what share the background's variable may change across the camera. By default, "
    f"{BACKGROUND_ERROR}.",
)
@progress_option
@click.option("--overwrite", is_flag=True, help="Replace an earlier template and its plot.")
@traceback_option
def template(
    files: tuple[str, ...],
    output: Path,
    config: Path | None,
    cut: tuple[tuple[str, float, float], ...],
    offset: float | None,
    index: float | None,
    model: Path | None,
    column: str,
    algorithm: tuple[str, ...],
    thrown_index: float | None,
    background_error: float | None,
    progress: bool | None,
    overwrite: bool,
    traceback: bool,
) -> None:
    """Make a gammaness template for run --template.

    FILES hold simulated gammas: DL2 files of lstchain or ctapipe, or FITS, ECSV or CSV tables.
    Give those of all pointings at once, and each run will take that of its responses. The template
    depends on the distance from the source, and takes its background from the runs' Off events.
    """
    if background_error is None:  # in θ² the background is flat
        background_error = 0.0 if is_theta2(column) else BACKGROUND_ERROR
    with console(traceback, sys.stderr.isatty() if progress is None else progress):
        make_template(
            files,
            output,
            column,
            source_spectrum(model, index),
            offset,
            chosen_cuts(config, cut),
            algorithm,
            thrown_index,
            background_error,
            overwrite,
        )
