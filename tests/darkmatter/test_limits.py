import json
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal

from gammapy_basil import BasilWarning, DarkMatterEstimator, DarkMatterLimits, DarkMatterTarget
from testbed.dwarfs import RISE, exact, model, observed, soft

from ..helpers import counts_only, said_by

MASSES = [0.5, 2] * u.TeV
DATA = Path(__file__).parents[1] / "data"


def run(*targets, masses=MASSES, **options):
    return said_by(DarkMatterEstimator(masses, soft, random_state=0, **options).run, targets)[0]


def assert_same(one, other, rtol=1e-9, names=("limit", "sqrt_ts", "expected")):
    for name in names:
        atol = 10 * rtol * (name == "sqrt_ts")
        assert_allclose(one.to_table()[name], other.to_table()[name], rtol=rtol, atol=atol)


@pytest.fixture(scope="module")
def datasets():
    return observed(exact(10, number=1), 1), counts_only(observed(exact(20, number=2), 2))


@pytest.fixture(scope="module")
def targets(datasets):
    one, other = datasets
    return DarkMatterTarget(one, 19, 0.3, name="$A_$"), DarkMatterTarget(
        other, 18.8, 0.6, name="Bö"
    )


@pytest.fixture(scope="module")
def joint(targets):
    return run(*targets, n_simulations=40)


@pytest.mark.oldest
def test_a_file_keeps_everything_and_has_a_plain_table(joint, tmp_path):
    joint.write(tmp_path / "limits.fits", checksum=True)
    again = DarkMatterLimits.read(tmp_path / "limits.fits", checksum=True)
    assert_same(again, joint)
    assert again.targets == joint.targets and again.to_table().meta == joint.to_table().meta
    assert again.global_significance == joint.global_significance
    plain = Table.read(tmp_path / "limits.fits", hdu="LIMITS")
    assert_array_equal(plain["limit"].quantity, joint.to_table()["limit"].quantity)
    assert plain.meta["LIMIT"] == "95% likelihood-ratio upper limit, J profiled"
    with pytest.raises(FileExistsError):
        joint.write(tmp_path / "limits.fits")


def test_a_file_keeps_every_note(tmp_path):
    bright = observed(exact(10), 0, model(soft, 2, 3e-21))
    result = run(DarkMatterTarget(counts_only(bright), 19), masses=[0.1, 2] * u.TeV)
    result.write(tmp_path / "limits.fits")
    notes = Table.read(tmp_path / "limits.fits", hdu="LIMITS")["note"]
    assert "No limit" in notes[0] and "excess" in notes[1]


@pytest.mark.parametrize("version", [1, 2])
def test_a_file_of_each_version_opens(version):
    rows = DarkMatterLimits.read(DATA / f"simulated_dark_matter_v{version}.fits.gz").to_table()
    record = json.loads((DATA / f"simulated_dark_matter_v{version}.json").read_text())
    for name, stored in record.items():
        assert_allclose(rows[name], stored, rtol=1e-3)


@pytest.mark.slow
def test_separate_files_combine_to_the_joint_result(targets, tmp_path):
    for index, target in enumerate(targets):
        run(target).write(tmp_path / f"{index}.fits")
    parts = [DarkMatterLimits.read(tmp_path / f"{index}.fits") for index in range(2)]
    combined = DarkMatterLimits.combine(parts)
    assert_same(combined, run(*targets))
    assert_allclose(combined.to_table("Bö")["limit"], parts[1].to_table()["limit"])
    with pytest.raises(ValueError, match="Run 1 is given twice"):
        DarkMatterLimits.combine([combined, parts[0]])
    with pytest.raises(ValueError, match="different masses"):
        DarkMatterLimits.combine([parts[0], run(targets[1], masses=[1, 2] * u.TeV)])
    with pytest.raises(ValueError, match="like with like"):
        DarkMatterLimits.combine([parts[0], run(targets[1], process="decay")])
    with pytest.warns(BasilWarning, match="conventions differ.* 95% likelihood-ratio"):
        DarkMatterLimits.combine([parts[0], run(targets[1], method="posterior")])


@pytest.mark.slow
def test_the_masses_may_come_in_another_order(targets):
    masses = [2, 0.5, 5] * u.TeV
    first = run(targets[0], masses=masses)
    same, other = (run(targets[1], masses=masses[x]) for x in ([0, 1, 2], [2, 0, 1]))
    assert_same(*(DarkMatterLimits.combine([first, each]) for each in (same, other)))


@pytest.mark.slow
def test_one_name_is_one_factor(datasets):
    halves = [run(DarkMatterTarget(each, 19, 1.0, name="Draco")) for each in datasets]
    whole = run(DarkMatterTarget(datasets, 19, 1.0))
    # Together, the two runs share their background's shape in energy no more than apart.
    assert_same(DarkMatterLimits.combine(halves), whole, 0.05, ["limit"])
    with pytest.raises(ValueError, match="two factors"):
        DarkMatterLimits.combine([halves[0], run(DarkMatterTarget(datasets[1], 18, name="Draco"))])


@pytest.mark.slow
def test_simulations_that_not_all_have_are_named(targets):
    with pytest.warns(BasilWarning, match="uses none"):
        combined = DarkMatterLimits.combine([run(targets[0]), run(targets[1], n_simulations=40)])
    with pytest.raises(ValueError, match="Set n_simulations"):
        _ = combined.global_significance


def test_a_glike_table_has_the_layout_that_glike_reads(joint, targets, tmp_path):
    with pytest.raises(ValueError, match="holds one target"):
        joint.write_glike(tmp_path / "a.txt")
    joint.write_glike(tmp_path / "a.txt", "Bö")
    table = np.loadtxt(tmp_path / "a.txt")
    assert len(table) == (tmp_path / "a.txt").read_text().count("\n")
    assert table[0].tolist() == [18.8, 500, 2000]
    rate, *stats = table[:0:-1].T
    assert (np.diff(rate) > 0).all()
    fixed = run(DarkMatterTarget(targets[1].datasets, 18.8)).to_table()["limit"]
    for stat, limit in zip(stats, fixed, strict=True):
        assert_allclose(np.interp(limit, rate, stat) - min(stat.min(), 0), RISE, rtol=0.01)

    again = DarkMatterLimits.read_glike(tmp_path / "a.txt", "Bö", 0.6, "soft")
    combined = DarkMatterLimits.combine([run(targets[0]), again])
    assert_same(combined, joint, 0.005, ["limit", "sqrt_ts"])
    assert "gLike table has none" in combined.to_table()["note"][0]
    with pytest.raises(ValueError, match="given twice"):
        DarkMatterLimits.combine([again, again])


def parabolas(path, rate, written=np.array):
    """Write a table with a deficit of 1σ, an excess of 2σ, and a mass without sensitivity."""
    stats = [50 + (rate / 1e-24 - pull) ** 2 for pull in (-1, 2)]
    np.savetxt(path, np.c_[written(rate), *stats, 0 * rate], header="19.2 100 1e3 10", comments="")
    return path


@pytest.mark.parametrize("written", [np.array, np.log10])
def test_anothers_glike_table_gives_the_closed_form(tmp_path, written):
    path = parabolas(tmp_path / "a.txt", np.geomspace(1e-18, 1e-28, 201), written)
    rows = DarkMatterLimits.read_glike(path, "Segue 1", 0, "b").to_table()
    assert_allclose(rows["mass"], [0.1, 1, 0.01])
    expected = 1e-24 * np.array([np.sqrt(1 + RISE) - 1, 2 + RISE**0.5, np.nan])
    assert_allclose(rows["limit"], expected, rtol=0.005)
    assert_allclose(rows["sqrt_ts"][:2], [0, 2], atol=0.01)


@pytest.mark.parametrize("written", [np.log, np.reciprocal])
def test_a_glike_table_of_something_else_than_rates_is_refused(tmp_path, written):
    path = parabolas(tmp_path / "a.txt", np.geomspace(1e-18, 1e-28), written)
    with pytest.raises(ValueError, match="first column needs four rates"):
        DarkMatterLimits.read_glike(path, "a", 0, "b")


@pytest.mark.parametrize("ends", [(1e-24, 1e-28), (1e-18, 1e-24)])
def test_a_glike_table_that_ends_too_soon_is_refused(tmp_path, ends):
    with pytest.raises(ValueError, match="do not reach from near 0"):
        DarkMatterLimits.read_glike(parabolas(tmp_path / "a", np.geomspace(*ends)), "a", 0, "b")


@pytest.mark.parametrize(
    ("text", "message"),
    [("", "needs log10 J"), ("19 100\n1e-24 a\n", "line 2 is not"), ("19 1\n1\n", "line 2 has")],
)
def test_a_damaged_glike_table_names_its_line(tmp_path, text, message):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(ValueError, match=message):
        DarkMatterLimits.read_glike(tmp_path / "a.txt", "a", 0, "b")


@pytest.mark.oldest
def test_the_plot_has_the_limits_the_bands_and_each_target(joint):
    ax = joint.plot()
    ax.figure.canvas.draw()  # a name that is no formula must not be taken for one
    lines = {line.get_label(): line.get_ydata() for line in ax.lines}
    assert_array_equal(lines["Observed"], joint.to_table()["limit"])
    assert_array_equal(lines["Bö"], joint.to_table("Bö")["limit"])
    assert_allclose(lines["Thermal relic"], 3e-26)
    assert len(ax.collections) == 2 and "likelihood-ratio" in ax.get_title("left")


def test_a_decay_has_lower_limits_on_the_lifetime(targets):
    result = run(targets[0], process="decay", method="posterior")
    rows = result.to_table()
    assert rows["limit"].unit == u.s and (np.diff(rows["expected"]) > 0).all()
    assert rows.meta["convention"] == "95% credible lower limit, flat prior, D integrated out"
    assert "Thermal relic" not in [line.get_label() for line in result.plot().lines]
