import os
from pathlib import Path

import pytest
from hypothesis import settings

import spatlat as sl

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_file():
    """Finds real data that cannot be bundled, or skips the test."""
    folder = Path(os.environ.get("SPATLAT_DATA", Path(__file__).parents[3] / "shared" / "data"))

    def find(name):
        if not (folder / name).exists():
            pytest.skip(f"{name} cannot be bundled; set SPATLAT_DATA to a folder that holds it")
        return folder / name

    return find


@pytest.fixture
def wheat():
    return sl.datasets.wheat()
