"""False detections in real fields, with the background from the whole camera."""

import warnings

import astropy.units as u
import numpy as np
from gammapy.maps import WcsGeom
from scipy import stats

from benchmarks.reporting import report
from gammapy_basil import (
    BasilFluxPointsEstimator,
    BasilMaker,
    BasilWarning,
    FieldBackgroundMaker,
    attach_psf,
)
from gammapy_basil.simulation.instruments import magic_psf
from gammapy_basil.simulation.observation import TARGET
from gammapy_basil.simulation.reduction import circle, reduce
from testbed import real_data
from testbed.camera import FIELD


def false_row(name, ts, is_warned):
    """Return the points above 2σ, 3σ and 4σ, each beside what chance gives."""
    counts = (f"{np.sum(ts > n**2)} ({len(ts) * stats.norm.sf(n):.3g})" for n in (2, 3, 4))
    return [name, len(ts), *counts, f"{np.mean(is_warned):.0%}"]


def blank_places(runs, offsets, places, edges, maker, **reduction):
    """Return the TS of flux points at blank places of real runs, and whether each was warned of.

    Each offset but 0 has so many places around the pointing. Those near the Crab are left out.
    """
    results = []
    for run in runs:
        pointing = run.get_pointing_icrs(run.tmid)
        angles = np.arange(places) * 360 / places * u.deg
        centres = [
            pointing.directional_offset_by(a, r * u.deg)
            for r in offsets
            for a in angles[: places if r else 1]
        ]
        for centre in (each for each in centres if each.separation(TARGET) > 0.6 * u.deg):
            with warnings.catch_warnings(
                record=True, action="always", category=BasilWarning
            ) as seen:
                datasets = reduce(
                    [run], circle(0.25, centre), BasilMaker(), background_maker=maker, **reduction
                )
            datasets.models = [real_data.power_law(1e-12, 2.5)]
            with warnings.catch_warnings(action="ignore", category=BasilWarning):
                ts = BasilFluxPointsEstimator(edges).run(datasets).ts.data.ravel()
            is_warned = any("field of run" in str(each.message) for each in seen)
            results += [(each, is_warned) for each in ts[np.isfinite(ts)]]
    return np.transpose(results)


def hess_places(numbers, places):
    runs, edges = real_data.hess_observations(numbers), np.geomspace(0.2, 20, 6) * u.TeV
    return blank_places(runs, (0, 0.7, 1.4), places, edges, FIELD)


def magic_places(places):
    runs = [attach_psf(run, magic_psf()) for run in real_data.magic_observations()]
    sky = WcsGeom.create(skydir=TARGET, width=2, binsz=0.02)
    maker = FieldBackgroundMaker(~sky.region_mask([circle(0.4)]), max_offset=1.5 * u.deg)
    axis = real_data.MAGIC_AXIS
    return blank_places(runs, (0.4, 0.8), places, axis.edges[::2], maker, axis=axis, safe=False)


def main():
    rows = [
        false_row("Empty H.E.S.S. runs", *hess_places(real_data.EMPTY_RUNS, 8)),
        false_row("Blank places of MAGIC's Crab runs", *magic_places(10)),
    ]
    report("field_empty", ["Data", "Points", "> 2σ (chance)", "> 3σ", "> 4σ", "Warned"], rows)


if __name__ == "__main__":
    main()
