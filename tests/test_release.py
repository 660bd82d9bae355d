"""Today's code against the recorded results and public names."""

import json

import numpy as np
import pytest

from . import release

RECORD = json.loads(release.RECORD.read_text())
#: In errors. A user would not notice less.
UNNOTICED = 0.15

pytestmark = pytest.mark.filterwarnings("ignore::gammapy_basil.BasilWarning")


def test_every_released_name_argument_and_flag_is_kept():
    today = release.interface()
    for name, arguments in RECORD["interface"].items():
        assert name in today
        if arguments is None:
            continue
        # An argument that had to be given may gain a default.
        required = [own for own, _, default in arguments if default is None]
        today[name] = [[own, kind, None if own in required else d] for own, kind, d in today[name]]
        in_order = [argument for argument in arguments if argument[1].startswith("POSITIONAL")]
        assert today[name][: len(in_order)] == in_order, name
        assert all(argument in today[name] for argument in arguments), name
        added = [argument for argument in today[name] if argument not in arguments]
        assert all(default is not None or "VAR" in kind for _, kind, default in added), name


@pytest.mark.slow
@pytest.mark.parametrize("name", release.CASES)
def test_results_are_the_recorded_ones(name, request):
    if name in release.REAL:
        request.getfixturevalue("gammapy_data")
    today = release.CASES[name]()
    for quantity, (values, errors) in RECORD[name].items():
        shift = (np.array(today[quantity][0]) - values) / errors
        assert np.array_equal(np.isnan(shift), np.isnan(values)), quantity
        assert np.nanmax(np.abs(shift)) < UNNOTICED, quantity
