"""Today's code against what each release gave and promised."""

import json

import numpy as np
import pytest

from . import release

RECORDS = {
    commit: json.loads(release.record_of(commit).read_text())
    for commit in (release.FIRST, release.SECOND)
}

#: Where a corrected fault moves a quantity by more than a tenth of its error, the range of today's
#: value over the first release's. tests/inference and tests/makers hold the right values.
CORRECTED = {
    # The release summed over the slope only near its best value with the source. That left out
    # most of m(0) for a strong source, and its narrow prior made the same error: √TS was too high.
    **{(name, "sqrt_ts"): (0.97, 1) for name in ("deep", "an hour each", "MAGIC Crab")},
    # The release's containment of a binned PSF was not Gammapy's. This last point has no events,
    # and an error that is small beside its sensitivity.
    ("PKS 2155-304", "norm_sensitivity"): (0.97, 1),
}

#: What the one model of the background and the pixels have changed by more, as the most that it
#: moves each quantity in errors. These are the measured changes, rounded up.
#: tests/inference/test_background.py and the closure tests hold the right values.
NEW_BACKGROUND = {
    # Its shape is now a smooth curve.
    "small sample": {
        "norm": 0.3,
        "norm_ul": 0.3,
        "norm_sensitivity": 0.3,
        "sqrt_ts": 1.5,
        "fit": 0.4,
    },
    # On events now inform the spectrum too, which matters where there are few Off events.
    "energy": {"norm_ul": 0.15, "norm_sensitivity": 1, "sqrt_ts": 0.15},
    "energy, faint": {"norm_sensitivity": 0.8},
    "energy alone": {"norm_sensitivity": 7, "sqrt_ts": 0.4, "light curve": 0.2},
    # It is scored in pixels, with a gradient, and with a circle's prior on the slope.
    "extended": {"sqrt_ts": 0.5, "norm_sensitivity": 0.2},
    # Some of its energy bins have just about the Off events at which a group was split.
    "H.E.S.S. Crab": {"fit": 0.2},
}

#: The arguments whose default has changed. CHANGELOG.md has the upgrade step of each.
NEW_DEFAULTS = {"scale_error", "alpha_error", "containment_correction", "given"}

pytestmark = pytest.mark.filterwarnings("ignore::gammapy_basil.BasilWarning")


@pytest.mark.parametrize("commit", RECORDS)
def test_every_released_name_argument_and_flag_is_kept(commit):
    today = release.interface()
    for name, arguments in RECORDS[commit]["interface"].items():
        assert name in today
        if arguments is None:
            continue
        # An argument that had to be given may gain a default.
        required = [own for own, _, default in arguments if default is None]
        kept = dict.fromkeys(required) | {x[0]: x[2] for x in arguments if x[0] in NEW_DEFAULTS}
        today[name] = [[own, kind, kept.get(own, d)] for own, kind, d in today[name]]
        in_order = [argument for argument in arguments if argument[1].startswith("POSITIONAL")]
        assert today[name][: len(in_order)] == in_order, name
        assert all(argument in today[name] for argument in arguments), name
        added = [argument for argument in today[name] if argument not in arguments]
        assert all(default is not None or "VAR" in kind for _, kind, default in added), name


def assert_within_a_tenth_of_the_errors(name, case):
    today, allowed = release.results(case), NEW_BACKGROUND.get(name, {})
    assert_agrees(today, RECORDS[release.SECOND][name], {}, allowed)
    corrected = {quantity: span for (each, quantity), span in CORRECTED.items() if each == name}
    assert_agrees(today, RECORDS[release.FIRST].get(name, {}), corrected, allowed)


def assert_agrees(today, recorded, corrected, allowed):
    for quantity, (values, errors) in recorded.items():
        shift = (np.array(today[quantity][0]) - values) / errors
        assert np.array_equal(np.isnan(shift), np.isnan(values)), quantity
        moved = np.abs(shift) >= allowed.get(quantity, 0.1)
        if quantity in corrected:
            low, high = corrected[quantity]
            ratio = np.array(today[quantity][0])[moved] / np.array(values)[moved]
            assert ((low < ratio) & (ratio < high)).all(), quantity
        else:
            assert not moved.any(), quantity


@pytest.mark.slow
@pytest.mark.parametrize("name", release.SIMULATED)
def test_simulated_results_are_the_releases(name):
    assert_within_a_tenth_of_the_errors(name, release.SIMULATED[name])


@pytest.mark.slow
@pytest.mark.usefixtures("gammapy_data")
@pytest.mark.parametrize("name", release.REAL)
def test_results_with_real_responses_are_the_releases(name):
    assert_within_a_tenth_of_the_errors(name, release.REAL[name])
