import pytest


@pytest.fixture(autouse=True)
def _in_64_bit_mode(x64):
    pass
