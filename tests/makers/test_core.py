import logging

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from gammapy.data import FixedPointingInfo
from gammapy.datasets import MapDataset, SpectrumDataset
from gammapy.irf import EnergyDependentMultiGaussPSF, PSFMap
from gammapy.makers import (
    DatasetsMaker,
    PhaseBackgroundMaker,
    ReflectedRegionsBackgroundMaker,
    SafeMaskMaker,
    SpectrumDatasetMaker,
    WobbleRegionsFinder,
)
from gammapy.maps import MapAxis, RegionGeom, WcsGeom
from gammapy.utils.regions import compound_region_to_regions
from numpy.testing import assert_allclose, assert_array_equal
from regions import CircleAnnulusSkyRegion, EllipseSkyRegion, RectangleSkyRegion

from gammapy_basil import BasilDataset, BasilMaker, PSFLikelihood
from gammapy_basil.likelihoods.king import king_table
from gammapy_basil.simulation.instruments import lst1_template
from gammapy_basil.simulation.observation import ENERGY, OFFSET, TARGET
from gammapy_basil.simulation.reduction import AXIS, AXIS_TRUE, circle, reduce

from ..helpers import estimate, pulls, source, values, with_model


def exclusion():
    geom = WcsGeom.create(skydir=TARGET, width=4, binsz=0.02)
    return ~geom.region_mask([circle(0.3, TARGET.directional_offset_by(0 * u.deg, 1.4 * u.deg))])


def assert_events_are_counts(dataset):
    edges = dataset.counts.geom.axes["energy"].edges.to("TeV")
    for events, counts in (
        (dataset.events, dataset.counts),
        (dataset.events_off, dataset.counts_off),
    ):
        assert_array_equal(np.histogram(events.energy.to("TeV"), edges)[0], counts.data.ravel())


@pytest.mark.parametrize("variant", ["reflected", "wobble", "excluded", "galactic", "GeV"])
def test_events_are_the_counts_and_give_the_true_flux(observation, variant):
    options = {
        "wobble": {"region_finder": WobbleRegionsFinder(3)},
        "excluded": {"exclusion_mask": exclusion()},
        "GeV": {"axis": MapAxis.from_energy_edges(AXIS.edges.to("GeV"))},
    }.get(variant, {})
    region = circle(0.25, TARGET.galactic if variant == "galactic" else TARGET)
    (dataset,) = with_model(reduce([observation], region, BasilMaker(), **options), source())
    assert_events_are_counts(dataset)
    assert set(observation.events.table.colnames) < set(dataset.events_off.table.colnames)

    assert u.allclose(
        dataset.events.table["THETA2"].quantity, dataset.events.radec.separation(TARGET) ** 2
    )
    centres = [off.center for off in compound_region_to_regions(dataset.counts_off.geom.region)]
    nearest = np.min(
        [centre.separation(dataset.events_off.radec).deg for centre in centres], axis=0
    )
    assert_allclose(dataset.events_off.table["THETA2"], nearest**2, rtol=1e-6)
    assert (np.abs(pulls(estimate(dataset))) < 3).all()


@pytest.mark.parametrize(
    "region",
    [
        EllipseSkyRegion(TARGET, 0.5 * u.deg, 0.15 * u.deg, 30 * u.deg),
        RectangleSkyRegion(TARGET.galactic, 0.15 * u.deg, 0.4 * u.deg, 10 * u.deg),
        CircleAnnulusSkyRegion(TARGET, 0.05 * u.deg, 0.25 * u.deg),
    ],
    ids=type,
)
@pytest.mark.slow
def test_other_regions_give_the_true_flux(observation, region):
    maker = BasilMaker(containment_correction=True)
    (dataset,) = with_model(
        reduce([observation], region, maker, containment_correction=False), source()
    )
    assert_events_are_counts(dataset)
    points = estimate(dataset, [0.316, 10] * u.TeV)
    assert abs(pulls(points)) < 3
    assert points.p_value > 0.001  # so the Off events are turned onto the On region


@pytest.mark.slow
def test_events_at_a_circles_edge_are_decided_as_gammapy_does(observation):
    plain = reduce([observation], circle(0.25))[0]
    centre = compound_region_to_regions(plain.counts_off.geom.region)[2].center
    rng, crowded = np.random.default_rng(0), observation.copy(in_memory=True)
    table = crowded.events.table
    ring = centre.directional_offset_by(
        rng.uniform(0, 360, len(table)) * u.deg, rng.normal(0.25, 3e-5, len(table)) * u.deg
    )
    table["RA"], table["DEC"] = ring.ra.deg * u.deg, ring.dec.deg * u.deg
    assert_events_are_counts(reduce([crowded], circle(0.25), BasilMaker())[0])


@pytest.mark.slow
def test_all_psf_classes_give_the_same_points(observation):
    names = EnergyDependentMultiGaussPSF.required_parameters
    data = np.zeros((ENERGY.nbin, OFFSET.nbin), dtype=[(name, "f8") for name in names])
    data["scale"], data["sigma_1"], data["sigma_2"], data["sigma_3"] = 1, 0.065, 0.1, 0.1
    units = {name: u.deg if "sigma" in name else u.one for name in names} | {
        "scale": u.Unit("deg-2")
    }
    gauss = EnergyDependentMultiGaussPSF([ENERGY, OFFSET], data, unit=units)
    rad = MapAxis.from_bounds(0, 0.6, nbin=200, unit="deg", name="rad")
    psfs = [
        gauss,
        gauss.to_psf3d(rad.edges),
        king_table(ENERGY, 0.065, 1e5, OFFSET),
        PSFMap.from_gauss(ENERGY, rad, 0.065 * u.deg),
    ]

    plain, results = reduce([observation], circle(0.25))[0], []
    for psf in psfs:
        dataset = BasilMaker().run(plain, observation.copy(in_memory=True, psf=psf))
        results.append(values(estimate(with_model([dataset], source()), [3, 10] * u.TeV), "ts"))
    assert_allclose(results, np.mean(results), rtol=2e-3)


@pytest.mark.parametrize("theirs", [False, True])
@pytest.mark.parametrize("ours", [None, False, True])
def test_the_containment_applies_once_unless_both_makers_leave_it_off(observation, ours, theirs):
    maker, region = BasilMaker(containment_correction=ours), circle(0.15)
    (found,) = reduce([observation], region, maker, containment_correction=theirs)
    (expected,) = reduce([observation], region, containment_correction=theirs or ours is not False)
    assert_allclose(found.exposure.data, expected.exposure.data, rtol=2e-3)


@pytest.mark.oldest
def test_a_drift_run_is_refused(observation):
    (plain,) = reduce([observation], circle(0.25))
    zenith = SkyCoord(0, 80, unit="deg", frame="altaz")
    drifting = observation.copy(in_memory=True, pointing=FixedPointingInfo(fixed_altaz=zenith))
    with pytest.raises(ValueError, match="drift run"):
        BasilMaker().run(plain, drifting)


def test_errors_name_their_cause_and_are_logged(observation, caplog):
    plain = reduce([observation], circle(0.25))[0]
    fewer = observation.copy(
        in_memory=True, events=observation.events.select_row_subset(slice(0, None, 2))
    )
    with caplog.at_level(logging.ERROR), pytest.raises(ValueError, match="another observation's"):
        BasilMaker().run(plain, fewer)
    assert "failed on run 1" in caplog.text
    with pytest.raises(ValueError, match=r"no column GAMMANESS.*ENERGY"):
        BasilMaker(lst1_template(80)).run(plain, observation)
    with pytest.raises(ValueError, match="has no PSF"):
        BasilMaker(PSFLikelihood()).run(plain, observation.copy(in_memory=True, psf=None))
    with pytest.raises(ValueError, match="no likelihood for run 1"):
        BasilMaker({2: PSFLikelihood()}).run(plain, observation)
    with pytest.raises(TypeError, match="1D On/Off"):
        BasilMaker().run(MapDataset.create(WcsGeom.create(npix=3, axes=[AXIS])), observation)
    with pytest.raises(TypeError, match="instance"):
        BasilMaker(PSFLikelihood)


def test_the_input_is_not_changed_or_shared(observation):
    plain = reduce([observation], circle(0.25))[0]
    mask, wide = plain.mask_safe.data.copy(), PSFLikelihood(scale=1.1)
    dataset = BasilMaker({1: wide}).run(plain, observation)
    dataset.mask_safe.data[...] = False
    assert_array_equal(plain.mask_safe.data, mask)
    assert dataset.likelihood is wide


def test_a_later_safe_mask_keeps_bins_without_off_counts(observation, dataset):
    (later,) = reduce([observation], circle(0.25), BasilMaker(), safe=False)
    later = SafeMaskMaker(methods=["aeff-max"], aeff_percent=10).run(later, observation)
    assert (later.mask_safe.data & (later.counts_off.data == 0)).any()
    assert_array_equal(later.mask_safe.data, dataset.mask_safe.data)


@pytest.mark.parametrize(("stack", "n_jobs"), [(False, 1), (False, 2), (True, 1), (True, 2)])
@pytest.mark.slow
def test_datasets_maker_keeps_the_events(observation, stack, n_jobs):
    observations = [observation, observation.copy(in_memory=True, obs_id=2)]
    makers = [
        SpectrumDatasetMaker(containment_correction=True),
        ReflectedRegionsBackgroundMaker(),
        SafeMaskMaker(methods=["aeff-max"], aeff_percent=10),
        BasilMaker(),
    ]
    geom = RegionGeom.create(circle(0.25), axes=[AXIS])
    reference = (BasilDataset if stack else SpectrumDataset).create(
        geom, energy_axis_true=AXIS_TRUE
    )
    datasets = DatasetsMaker(makers, stack_datasets=stack, n_jobs=n_jobs).run(
        reference, observations
    )
    assert len(datasets) == (1 if stack else 2)
    expected = estimate(with_model(reduce(observations, circle(0.25), BasilMaker()), source()))
    assert_allclose(values(estimate(with_model(datasets, source()))), values(expected), rtol=1e-5)


@pytest.mark.parametrize("pulsed", [0.0, 0.3])
def test_phase_analysis_finds_the_pulsed_flux_on_a_steady_source(observation, pulsed):
    rng, pulsar = np.random.default_rng(0), observation.copy(in_memory=True)
    table = pulsar.events.table
    is_pulsed = (table["MC_ID"] == 1) & (rng.random(len(table)) < pulsed)
    table["PHASE"] = np.where(
        is_pulsed, rng.uniform(-0.1, 0.1, len(table)) % 1, rng.random(len(table))
    )
    phases = PhaseBackgroundMaker(on_phase=(0.9, 0.1), off_phase=(0.3, 0.8))
    empty = SpectrumDataset.create(
        RegionGeom.create(circle(0.25), axes=[AXIS]), energy_axis_true=AXIS_TRUE
    )
    plain = phases.run(SpectrumDatasetMaker(containment_correction=True).run(empty, pulsar), pulsar)

    with pytest.raises(ValueError, match="phase_maker"):
        BasilMaker().run(plain, pulsar)
    dataset = BasilMaker(phase_maker=phases).run(plain, pulsar)
    assert_events_are_counts(dataset)
    assert_allclose(dataset.alpha.data, 0.4)
    points = estimate(with_model([dataset], source()), [0.2, 20] * u.TeV)
    assert abs(pulls(points, pulsed)) < 3
    assert (values(points, "ts") > 9) == bool(pulsed)


def test_an_input_column_called_theta2_is_kept(observation):
    marked = observation.copy(in_memory=True)
    marked.events.table["theta2"] = 7.0
    table = reduce([marked], circle(0.25), BasilMaker())[0].events.table
    assert (table["theta2_INPUT"] == 7).all()
    assert SkyCoord(table["RA"], table["DEC"]).separation(TARGET).deg ** 2 == pytest.approx(
        table["THETA2"].data
    )
