"""How often a map without a source has a peak, against what its p-value says."""

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.data import DataStore, EventList, FixedPointingInfo
from gammapy.maps import Map, WcsGeom
from regions import CircleSkyRegion
from scipy import stats

from benchmarks.reporting import report, run_parts
from testbed import fields, real_data
from testbed.camera import on_sky

LEVELS = 0.5, 0.1, 0.01, 0.001
#: The background events in a run, and how many such runs are drawn.
SIZES = {100: 600, 10_000: 300, 1_000_000: 12}
#: Each field is searched in separate circles too, with this radius in deg and at these places.
RADIUS = 0.3
CIRCLES = [
    0j,
    *(r * np.exp(2j * np.pi * k / n) for r, n in ((0.72, 6), (1.44, 12)) for k in range(n)),
]


def p_values(background, size, seed, width=3.6, **options):
    """Return each field's lowest p-value: in all of it, in each circle, and under an alert."""
    geom, rng = fields.square(width, 0.06), np.random.default_rng(seed)
    circles = [
        CircleSkyRegion(on_sky(x.real, x.imag), RADIUS * u.deg)
        for x in CIRCLES
        if abs(x) < width / 2
    ]
    alert = Map.from_geom(
        geom, data=np.exp(-((geom.separation(on_sky(0.3, 0)).deg / 0.4) ** 2) / 2)
    )
    whole, in_circles, under_alert = [], [], []
    for _ in range(size):
        # The simulated background has no error beyond its counts.
        maps = fields.mapped([fields.observed(background, rng=rng)], geom, alpha_error=0, **options)
        whole.append(maps.sources()["p_value"][0])
        in_circles += [maps.sources(each)["p_value"][0] for each in circles]
        under_alert.append(maps.sources(alert)["p_value"][0])
    return {"The whole map": whole, f"A circle of {RADIUS}°": in_circles, "An alert": under_alert}


def below(values):
    """Return how many p-values lie below each level, beside what chance gives."""
    return [f"{np.sum(np.less(values, x))} ({len(values) * x:.3g})" for x in LEVELS]


def report_simulated():
    rows = [
        [f"{background:,}", name, len(values), *below(values)]
        for background, size in SIZES.items()
        for name, values in p_values(background, size, background).items()
    ]
    header = ["Events", "Searched in", "Searches", *(f"p < {x}" for x in LEVELS)]
    report("map_chance", header, rows, "In brackets is what chance gives.")


def in_camera(run, centre):
    """Return a run as if it had pointed at a ``centre``, with its camera's up to the north."""
    pointing, table = run.get_pointing_icrs(run.tmid), run.events.table.copy()
    zenith = SkyCoord(
        0, 90, unit="deg", frame="altaz", obstime=run.tmid, location=run.observatory_earth_location
    )
    events = run.events.radec
    angle = pointing.position_angle(events) - pointing.position_angle(zenith.icrs)
    moved = centre.directional_offset_by(angle, pointing.separation(events))
    table["RA"], table["DEC"] = moved.ra, moved.dec
    return run.copy(
        in_memory=True, events=EventList(table), pointing=FixedPointingInfo(fixed_icrs=centre)
    )


def real_row(name, every):
    sigmas = np.concatenate([x.sqrt_ts.data[np.isfinite(x.sqrt_ts.data)] for x in every])
    chances = [each.sources()["p_value"][0] for each in every]
    shares = (f"{np.mean(sigmas > n):.2%}" for n in (2, 3))
    return [name, len(every), *shares, *below(chances)[:3], f"{min(chances):.2g}"]


def report_real():
    table = DataStore.from_dir("$GAMMAPY_DATA/hess-dl3-dr1").obs_table
    runs = real_data.hess_observations(table["OBS_ID"][table["TARGET_NAME"] == "Off data"])
    centre = SkyCoord(0, 0, unit="deg")
    turned, geom = (
        [in_camera(run, centre) for run in runs],
        WcsGeom.create(skydir=centre, width=4, binsz=0.05),
    )
    rows = [
        real_row(name, [fields.mapped(turned[i : i + n], geom) for i in range(0, len(runs), n)])
        for name, n in (("Single runs", 1), ("Five runs", 5), (f"All {len(runs)}", len(runs)))
    ]
    header = [
        "Stacked in the camera",
        "Maps",
        "Pixels > 2σ",
        "> 3σ",
        *(f"p < {x}" for x in LEVELS[:3]),
    ]
    footer = f"Chance gives {stats.norm.sf(2):.2%} and {stats.norm.sf(3):.2%} of the pixels."
    report("map_real", [*header, "Lowest p"], rows, footer)


if __name__ == "__main__":
    run_parts(globals())
