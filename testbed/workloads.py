"""Simulated CTAO-North workloads, on which the speed targets are measured."""

import astropy.units as u
import numpy as np
from gammapy.datasets import Datasets, SpectrumDatasetOnOff
from gammapy.irf import load_irf_dict_from_file
from gammapy.maps import MapAxis
from scipy import stats

from gammapy_basil import EnergyLikelihood, PSFLikelihood, TemplateLikelihood
from gammapy_basil.simulation.observation import START, TARGET, plan_observation
from gammapy_basil.simulation.reduction import circle, prepare

from . import exact
from .real_data import power_law

PROD5 = "$GAMMAPY_DATA/cta-caldb/Prod5-North-20deg-AverageAz-4LSTs09MSTs.180000s-v0.1.fits.gz"
AXIS_TRUE = MapAxis.from_energy_bounds(0.01, 30, nbin=50, unit="TeV", name="energy_true")
RADIUS, ALPHA = 0.3, 1 / 3


def ctao_run(livetime, axis, likelihood, irfs=None, number=0, offset=0.7, radius=RADIUS):
    """Return a dataset to fake, on night ``number`` and ``offset`` deg from the pointing."""
    irfs = irfs or load_irf_dict_from_file(PROD5)
    planned = plan_observation(livetime, irfs, number, START + number * u.d)
    # The planned pointing is 0.7 deg north of the target.
    centre = TARGET.directional_offset_by(0 * u.deg, (0.7 - offset) * u.deg)
    return prepare(planned, circle(radius, centre), ALPHA, exact.maker(likelihood), axis, AXIS_TRUE)


def gammaness(a=4.0):
    signal, background = stats.beta(a, 1.5), stats.beta(1.5, 4)
    template = TemplateLikelihood.from_functions("GAMMANESS", signal.pdf, background.pdf, (0, 1))
    return exact.even(template)


def default_shapes():
    return PSFLikelihood() * gammaness().with_background_error(0.03) * EnergyLikelihood()


def uncertain_shapes():
    return PSFLikelihood(scale_error=0.1) * gammaness().with_alternatives(gammaness(3.6))


def campaign(runs=100, events=4e6):
    """Return runs with loose cuts, as LST-1 takes in 30 h, and the edges of ten flux points."""
    axis = MapAxis.from_energy_bounds(0.03, 3, nbin=20, unit="TeV")
    likelihood, model = exact.PSF * gammaness(), power_law(4e-12, 2.5)
    irfs, datasets = load_irf_dict_from_file(PROD5), Datasets()
    for number in range(runs):
        dataset = ctao_run(20 * u.min, axis, likelihood, irfs, number, 0.4 + 0.6 * number / runs)
        background = np.sqrt(dataset.background.data)  # loose cuts let in most at high energy
        background *= events / runs / (1 + 1 / ALPHA) / background.sum()
        dataset.models = [model]
        dataset.fake(dataset.counts.copy(data=background), random_state=number)
        datasets.append(dataset)
    datasets.models = [model]
    return datasets, axis.edges[::2]


def counts_only(dataset):
    """Return the same maps in Gammapy's own class."""
    keys = "counts counts_off acceptance acceptance_off exposure edisp mask_safe mask_fit gti"
    keys += " models name"
    return SpectrumDatasetOnOff(**{key: getattr(dataset, key) for key in keys.split()})
