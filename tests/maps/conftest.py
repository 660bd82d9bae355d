import pytest

from testbed import fields
from testbed.fields import Beacon

BRIGHT, FAINT = Beacon(0.3 + 0.4j, 600), Beacon(-0.5 + 0.1j, 130)


@pytest.fixture(scope="session")
def run():
    return fields.observed(5000, [BRIGHT, FAINT])


@pytest.fixture(scope="session")
def maps(run):
    return fields.mapped([run], fields.square(2.0))


@pytest.fixture(scope="session")
def blank():
    """Its northern third has no exposure."""
    return fields.mapped([fields.observed(3000, rng=1)], fields.square(2.4, 0.06, 1.5j))
