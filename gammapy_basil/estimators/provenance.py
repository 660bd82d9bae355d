"""What a result records of how it was made."""

from collections.abc import Iterable, Sequence

from gammapy.datasets import SpectrumDatasetOnOff
from gammapy.modeling.models import Prior

from ..forward.run import Run
from ..forward.run_cells import RunCells
from ..likelihoods.psf import direction_of
from ..likelihoods.tables import Template
from ..utils.files import Content, versions
from .priors import PriorChoice

#: Its key in a result's ``meta``.
PROVENANCE = "provenance"


def of_data(runs: Sequence[RunCells], datasets: Sequence[SpectrumDatasetOnOff]) -> Content:
    """Describe the ``runs`` of some ``datasets``. Each entry lists the values that occur."""
    likelihoods = dict.fromkeys(each.run.likelihood for each in runs)
    widths = (x.scale_error for each in likelihoods if (x := direction_of(each)))
    templates = [(x, each.run) for each in runs for x in each.factors if isinstance(x, Template)]
    return {
        **versions(),
        "runs": _distinct(each.run.name for each in runs),
        "region": _distinct(_region(each.run, datasets[each.dataset]) for each in runs),
        "background": _distinct(_background(each.run) for each in runs),
        "likelihood": _distinct("counts" if each is None else repr(each) for each in likelihoods),
        "alpha_error": _distinct(each.run.alpha_error for each in runs),
        "scale_error": _distinct(widths),
        "background_error": _distinct(
            x.background_error for x, run in templates if x.background_error and not run.phases
        ),
        "with_alternatives": _distinct(x.name for x, _ in templates if len(x.alternatives)),
    }


def _distinct(values: Iterable[str | float]) -> list[str | float]:
    return list(dict.fromkeys(values))


def _region(run: Run, dataset: SpectrumDatasetOnOff) -> str:
    """Return the On region in DS9's words."""
    geometry, region = run.geometry, dataset.counts.geom.region
    if geometry is not None and (geometry.radius is not None or geometry.rad_max is not None):
        centre = ", ".join(f"{x:.5f}" for x in geometry.centre)
        if geometry.radius is None:
            return f"icrs;point({centre}), within RAD_MAX"
        return f"icrs;circle({centre}, {geometry.radius:.5g})"
    if region is None:
        return "not recorded"
    if not hasattr(region, "center") or hasattr(region, "region1"):  # DS9 may have no word for it
        return " ".join(str(region).split())
    return ";".join(region.serialize(format="ds9", precision=5).splitlines()[-2:])


def _background(run: Run) -> str:
    if run.geometry is None:
        return "the dataset's Off counts"
    if run.phases is not None:
        return f"Off phases {run.phases.off.tolist()}, for On phases {run.phases.on.tolist()}"
    if run.field is not None:
        return "the whole camera"
    return f"Off regions ({len(run.geometry.off_regions)})"


def of_prior(choice: PriorChoice) -> str:
    """Describe the prior ``choice`` on the norm."""
    prior, low, high = choice
    if isinstance(prior, Prior):
        values = [f"{each.name}={each.value:g}" for each in prior.parameters]
        values += [] if prior.weight == 1 else [f"weight={prior.weight:g}"]
        prior = f"{type(prior).__name__}({', '.join(values)})"
    return f"{prior}, from {low:g} to {high:g}"


def merged(records: Sequence[Content]) -> Content:
    """Join the ``records`` of several results. Where they differ, all values are listed."""
    result = {}
    for key in dict.fromkeys(key for record in records for key in record):
        own = [record.get(key, "not recorded") for record in records]
        every = _distinct(x for each in own for x in (each if isinstance(each, list) else [each]))
        result[key] = own[0] if all(each == own[0] for each in own) else every
    return result
