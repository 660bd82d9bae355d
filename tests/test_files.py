import json
import os
import subprocess
import sys
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from gammapy.datasets import Datasets
from gammapy.estimators import FluxPoints
from gammapy.modeling.models import (
    GaussianPrior,
    GaussianSpatialModel,
    PowerLawSpectralModel,
    SkyModel,
)
from numpy.testing import assert_allclose, assert_array_equal

from gammapy_basil import (
    BasilDataset,
    BasilFluxPoints,
    BasilLightCurveEstimator,
    BasilMaker,
    BasilWarning,
    PSFLikelihood,
    TemplateLikelihood,
)
from gammapy_basil.simulation.instruments import lst1_template
from gammapy_basil.simulation.observation import START, TARGET, plan_observation
from testbed import flares, places, real_data

from .helpers import (
    counts_only,
    estimate,
    events,
    faked,
    lst_source,
    pulls,
    source,
    values,
    with_model,
)
from .likelihoods.test_template import Score

#: Simulated files of each released version. They are never written again.
SAMPLES = Path(__file__).parent / "data"
NAME = "Crab é/$HOME $x$ 2"


def unnamed(meta):
    """A user's own likelihood comes back from a dataset's file as a template."""
    return meta | {"provenance": meta.get("provenance", {}) | {"likelihood": None}}


def assert_same_points(one, other, rtol=1e-6):
    assert unnamed(one.meta) == unnamed(other.meta)
    assert one.available_quantities == other.available_quantities
    for name in [*one.available_quantities, "flux", "dnde"]:
        assert one[name].geom == other[name].geom
        assert u.allclose(one[name].quantity, other[name].quantity, rtol=rtol, equal_nan=True)
    assert_allclose(one.p_value, other.p_value, rtol=1e-4)
    assert one.gti.time_start.scale == other.gti.time_start.scale
    assert np.abs((one.gti.time_stop - other.gti.time_stop).sec).max() < 1e-5
    for a, b in zip(np.ravel(one.posteriors), np.ravel(other.posteriors), strict=True):
        if a is not None or b is not None:
            assert_allclose(
                [b.mode, b.upper_limit(), *b.credible_interval()],
                [a.mode, a.upper_limit(), *a.credible_interval()],
                atol=1e-6 * a.std,
                rtol=0,
            )
            norm = [0, 1e-3, a.mode, 50 * a.upper_limit()]
            assert_allclose([*b.logpdf(norm), b.ts], [*a.logpdf(norm), a.ts], rtol=1e-6, atol=1e-6)


@pytest.mark.slow
@pytest.mark.oldest
def test_datasets_come_back_whole(runs, dataset, tmp_path):
    uncertain = lst1_template(80).with_alternatives(lst1_template(80, "excess"))
    marked = faked(
        plan_observation(1 * u.h), 0, likelihood=PSFLikelihood(scale=1.1) * Score() * uncertain
    )
    dataset.mask_fit = dataset.counts.geom.energy_mask(0.5 * u.TeV, 8 * u.TeV)
    dataset.events.table["NOTE é"] = "é"
    datasets = with_model(
        [dataset.copy(NAME), runs.stack_reduce("stack").downsample(5), marked], source()
    )
    datasets.write(tmp_path / "datasets.yaml", tmp_path / "models.yaml")
    stored = Datasets.read(tmp_path / "datasets.yaml", tmp_path / "models.yaml")

    assert stored.names == datasets.names
    for one, other in zip(datasets, stored, strict=True):
        assert_same_points(estimate(one), estimate(other))
        assert other.stat_sum() == pytest.approx(one.stat_sum(), rel=1e-7)
        assert other.info_dict()["livetime"] == one.info_dict()["livetime"]
        for a, b in ((one.events, other.events), (one.events_off, other.events_off)):
            assert a.table.colnames == b.table.colnames
            assert (a.time == b.time).all() and (a.energy == b.energy).all()
            assert_array_equal(a.table["THETA2"], b.table["THETA2"])
    assert type(stored.slice_by_energy(1 * u.TeV, 10 * u.TeV)[0]) is BasilDataset


@pytest.mark.slow
def test_real_runs_come_back_whole(crab, magic, tmp_path):
    rad_max = real_data.magic_datasets(magic, False, BasilMaker())
    template = TemplateLikelihood.from_on_off("THETA2", rad_max)
    rad_max[0].likelihood = template
    for dataset in (crab.stack_reduce(), rad_max[0]):
        dataset.write(tmp_path / "run.fits.gz", overwrite=True)
        both = [
            with_model([d], real_data.crab_model())
            for d in (dataset, BasilDataset.read(tmp_path / "run.fits.gz"))
        ]
        assert_same_points(*(estimate(d, [0.63, 2, 6.3] * u.TeV) for d in both))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"exposure_error": 0.1, "prior": GaussianPrior(mu=1, sigma=0.5)},
        {"prior": "inverse-sqrt"},
    ],
)
@pytest.mark.parametrize("sed_type", [None, "e2dnde"])
def test_flux_points_come_back_whole(runs, tmp_path, options, sed_type):
    points = estimate(
        runs,
        [0.1, 0.2, 1, 50, 100] * u.TeV,
        selection_optional="all",
        n_sigma=1.5,
        n_sigma_ul=1.96,
        **options,
    )
    points.write(tmp_path / "points.fits", sed_type, checksum=True)
    stored = BasilFluxPoints.read(tmp_path / "points.fits", checksum=True)
    assert_same_points(points, stored)
    assert_same_points(points, BasilFluxPoints.from_hdulist(stored.to_hdulist()))


@pytest.mark.oldest
def test_a_light_curve_with_one_energy_bin_keeps_its_flux(runs, tmp_path):
    times = (START + [0, 10, 20] * u.min).utc
    curve = BasilLightCurveEstimator([times[:2], times[1:]], energy_edges=[0.5, 50] * u.TeV).run(
        with_model([runs[0].copy(NAME)], source())
    )
    curve.write(tmp_path / "curve.fits")
    stored = BasilFluxPoints.read(tmp_path / "curve.fits")
    assert_same_points(curve, stored)
    assert stored.counts.geom.axes["dataset"].center.tolist() == [NAME]
    # What the manual tells users of plain Gammapy to pass.
    theirs = FluxPoints.read(tmp_path / "curve.fits", reference_model=source().spectral_model)
    assert u.allclose(theirs.flux.quantity, curve.flux.quantity)


@pytest.mark.slow
def test_plain_gammapy_opens_the_files(dataset, tmp_path):
    points = estimate(dataset)
    dataset.write(tmp_path / "dataset.fits")
    points.write(tmp_path / "points.fits")
    script = """
import json, sys
from gammapy.datasets import SpectrumDatasetOnOff
from gammapy.estimators import FluxPoints
dataset = SpectrumDatasetOnOff.read("dataset.fits", format="gadf")
maps = dataset.excess, dataset.exposure, FluxPoints.read("points.fits").dnde
assert "gammapy_basil" not in sys.modules
print(json.dumps([m.data.ravel().tolist() for m in maps]))
"""
    output = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, check=True
    )
    for theirs, ours in zip(
        json.loads(output.stdout), (dataset.excess, dataset.exposure, points.dnde), strict=True
    ):
        assert_allclose(theirs, ours.data.ravel(), rtol=1e-6)


@pytest.mark.slow
def test_what_cannot_be_stored_is_tabulated_or_refused(dataset, tmp_path):
    class Blob(GaussianSpatialModel):
        tag = ("Blob",)
        lon_0, lat_0, sigma, e, phi = GaussianSpatialModel.from_position(TARGET).parameters

    class Spectrum(PowerLawSpectralModel):
        tag = ("Spectrum",)
        index, amplitude, reference = source().spectral_model.parameters

    class Belief(GaussianPrior):
        mu, sigma = GaussianPrior().parameters

    points = estimate(with_model([dataset], SkyModel(Spectrum())))
    points.write(tmp_path / "points.fits")
    assert_same_points(points, BasilFluxPoints.read(tmp_path / "points.fits"), rtol=1e-5)
    with pytest.warns(BasilWarning, match="table alone"):
        points.write(tmp_path / "points.ecsv")

    with pytest.raises(ValueError, match="Belief cannot be stored"):
        estimate(with_model([dataset], source()), prior=Belief()).write(tmp_path / "refused.fits")
    with pytest.raises(ValueError, match="no place for events"):
        dataset.write(tmp_path / "refused.fits", format="ogip")
    dataset.likelihood = PSFLikelihood(Blob())
    with pytest.raises(ValueError, match="Blob cannot be stored"):
        dataset.write(tmp_path / "refused.fits")
    assert sorted(os.listdir(tmp_path)) == ["points.ecsv", "points.fits"]


@pytest.fixture(params=["dataset", "points", "template"])
def stored(request, dataset, tmp_path):
    item = {"dataset": dataset, "points": estimate(dataset), "template": lst1_template(80)}[
        request.param
    ]
    item.write(tmp_path / "file.fits")
    return item, tmp_path / "file.fits"


def test_writes_are_atomic_and_honour_overwrite(stored, monkeypatch):
    item, path = stored
    before = path.read_bytes()
    with pytest.raises(OSError, match="overwrite=True"):
        item.write(path)

    def fail(self, name, **options):
        Path(name).write_text("half")
        raise OSError("disk full")

    monkeypatch.setattr(fits.HDUList, "writeto", fail)
    with pytest.raises(OSError, match="disk full"):
        item.write(path, overwrite=True)
    assert path.read_bytes() == before and os.listdir(path.parent) == [path.name]


def test_truncated_foreign_and_newer_files_are_named(stored, dataset):
    item, path = stored
    whole, read = path.read_bytes(), type(item).read
    with fits.open(path) as hdulist:
        last = hdulist.fileinfo(len(hdulist) - 1)["hdrLoc"]
    for size in (0, 100, len(whole) // 2, last, last + 2890):
        path.write_bytes(whole[:size])
        with pytest.raises(OSError, match="truncated"):
            read(path)
    path.write_bytes(whole)
    fits.setval(path, "BASILVER", value=99)
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        read(path)
    counts_only(dataset).write(path, format="gadf", overwrite=True)
    with pytest.raises(ValueError, match="not a gammapy-basil"):
        read(path)


def assert_within_a_tenth_of_the_errors(points, norm):
    assert (abs(values(points) - norm) < 0.1 * values(points, "norm_err")).all()


def test_files_of_version_1_still_open():
    expected = json.loads((SAMPLES / "simulated_v1.json").read_text())
    template = TemplateLikelihood.read(SAMPLES / "simulated_template_v1.fits.gz")
    assert_allclose(template.log_ratio(events([0.2, 0.5, 0.9])), expected["log_ratio"])

    dataset = BasilDataset.read(SAMPLES / "simulated_dataset_v1.fits.gz")
    assert [len(part.table) for part in (dataset.events, dataset.events_off)] == expected["events"]
    assert_within_a_tenth_of_the_errors(estimate(with_model([dataset], source())), expected["norm"])

    curve = BasilFluxPoints.read(SAMPLES / "simulated_points_v1.fits.gz")
    assert_allclose(values(curve, "flux"), expected["flux"])
    assert_allclose(values(curve.recompute_ul(2), "norm_ul"), expected["norm_ul"], rtol=1e-4)


@pytest.mark.oldest
def test_files_of_version_2_still_open():
    expected = json.loads((SAMPLES / "simulated_v2.json").read_text())
    dataset = BasilDataset.read(SAMPLES / "simulated_dataset_v2.fits.gz")
    assert [len(part.table) for part in (dataset.events, dataset.events_off)] == expected["events"]
    assert dataset.alpha_error == 0.02
    assert_within_a_tenth_of_the_errors(estimate(with_model([dataset], source())), expected["norm"])

    points = BasilFluxPoints.read(SAMPLES / "simulated_points_v2.fits.gz")
    assert_allclose(values(points, "flux"), expected["flux"])
    assert_allclose(values(points.recompute_ul(2), "norm_ul"), expected["norm_ul"], rtol=1e-4)


def test_flux_points_of_version_3_still_open():
    expected = json.loads((SAMPLES / "simulated_v3.json").read_text())["points"]
    points = BasilFluxPoints.read(SAMPLES / "simulated_points_v3.fits.gz")
    assert_allclose(values(points, "flux"), expected["flux"])
    assert_allclose(values(points.recompute_ul(2), "norm_ul"), expected["norm_ul"], rtol=1e-4)


def test_a_dataset_of_version_3_still_opens():
    expected = json.loads((SAMPLES / "simulated_v3.json").read_text())
    dataset = BasilDataset.read(SAMPLES / "simulated_dataset_v3.fits.gz")
    assert [len(part.table) for part in (dataset.events, dataset.events_off)] == expected["events"]
    assert repr(dataset.likelihood).endswith(" * EnergyLikelihood()")
    assert_within_a_tenth_of_the_errors(estimate(with_model([dataset], source())), expected["norm"])


@pytest.mark.filterwarnings("ignore:.*as after a cut in energy")
def test_a_dataset_of_version_4_and_a_template_of_version_2_still_open():
    expected = json.loads((SAMPLES / "simulated_v4.json").read_text())
    dataset = BasilDataset.read(SAMPLES / "simulated_dataset_v4.fits.gz")
    assert [len(part.table) for part in (dataset.events, dataset.events_off)] == expected["events"]
    template = TemplateLikelihood.read(SAMPLES / "simulated_template_v2.fits.gz")
    results = []
    for likelihood in (dataset.likelihood, PSFLikelihood(scale_error=0) * template):
        dataset.likelihood = likelihood
        results.append(estimate(with_model([dataset], lst_source()), [0.316228, 1, 10] * u.TeV))
    assert_allclose(*(values(points, "ts") for points in results), rtol=1e-3)
    assert_within_a_tenth_of_the_errors(results[0], expected["norm"])


def test_a_dataset_of_version_5_still_opens():
    expected = json.loads((SAMPLES / "simulated_v5.json").read_text())
    dataset = BasilDataset.read(SAMPLES / "simulated_dataset_v5.fits.gz")
    assert [len(part.table) for part in (dataset.events, dataset.events_off)] == expected["events"]
    with pytest.warns(BasilWarning, match="rate drops"):
        points = estimate(with_model([dataset], source()), [0.316228, 10] * u.TeV)
    # When it was stored, its pause still lowered the flux. The truth is 1.
    assert expected["norm"][0] < 0.7 and abs(pulls(points)) < 3


@pytest.mark.filterwarnings("ignore:.*as after a cut in energy")
def test_an_older_file_may_hide_an_attached_psf_and_a_scale_is_refused():
    dataset = BasilDataset.read(SAMPLES / "simulated_dataset_v4.fits.gz")
    dataset.likelihood = PSFLikelihood(scale_error=0.1)
    with pytest.raises(ValueError, match="too old to say whether its PSF came from attach_psf"):
        estimate(with_model([dataset], lst_source()))


def test_a_dataset_of_version_6_still_opens():
    expected = json.loads((SAMPLES / "simulated_v6.json").read_text())
    dataset = BasilDataset.read(SAMPLES / "simulated_dataset_v6.fits.gz")
    assert [len(part.table) for part in (dataset.events, dataset.events_off)] == expected["events"]
    assert len(dataset.plot_residuals()) == 1
    points = estimate(with_model([dataset], source()), [0.25, 1] * u.TeV)
    assert_within_a_tenth_of_the_errors(points, expected["norm"])


def test_a_dataset_of_version_7_still_opens():
    expected = json.loads((SAMPLES / "simulated_v7.json").read_text())
    dataset = BasilDataset.read(SAMPLES / "simulated_dataset_v7.fits.gz")
    assert [len(part.table) for part in (dataset.events, dataset.events_off)] == expected["events"]
    assert repr(dataset.likelihood).endswith(" * TimeLikelihood()")
    points = estimate(with_model([dataset], flares.Flare(100).model()), flares.AXIS.bounds)
    assert_within_a_tenth_of_the_errors(points, expected["norm"])


def test_a_dataset_of_version_8_still_opens():
    expected = json.loads((SAMPLES / "simulated_v8.json").read_text())
    dataset = BasilDataset.read(SAMPLES / "simulated_dataset_v8.fits.gz")
    assert [len(part.table) for part in (dataset.events, dataset.events_off)] == expected["events"]
    points = estimate(with_model([dataset], places.Star(-0.55j, 200).model()), places.AXIS.bounds)
    assert_within_a_tenth_of_the_errors(points, expected["norm"])


@pytest.mark.parametrize("version", [1, 7])
def test_a_stored_dataset_keeps_its_exact_psf_and_alpha(version):
    dataset = BasilDataset.read(SAMPLES / f"simulated_dataset_v{version}.fits.gz")
    assert dataset.alpha_error == 0 and "scale_error=0.15" not in repr(dataset.likelihood)
