import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of real insurance data, which the project may not redistribute."""
    folder = os.environ.get("STREAM_CRED_DATA")
    if not folder:
        pytest.skip("set STREAM_CRED_DATA to the folder of real insurance data")
    return Path(folder)


@pytest.fixture(scope="session")
def hachemeister():
    return Path(__file__).parents[1] / "examples" / "hachemeister.csv"
