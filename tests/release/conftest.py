import pytest

from tests.release.uses import copy_inputs


@pytest.fixture(autouse=True)
def released_inputs(outside_the_checkout):
    """Every test works on copies of the stored configs and scenarios."""
    copy_inputs()
