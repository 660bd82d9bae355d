"""These studies share the fixtures of the tests."""

from tests.conftest import *  # noqa: F403
from tests.conftest import _close_figures, _same_events_on_every_processor  # noqa: F401
