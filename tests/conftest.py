"""Fixtures and settings shared by all tests."""

import os
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

matplotlib.use("Agg")
# Seeded and never timed: the first example of a test may have to compile a kernel.
settings.register_profile("astra_ep", deadline=None, derandomize=True, database=None)
settings.load_profile("astra_ep")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public scans that ASTRA_EP_DATA names."""
    folder = os.environ.get("ASTRA_EP_DATA")
    if not folder:
        pytest.skip("set ASTRA_EP_DATA to the folder of public scans")
    if not Path(folder).is_dir():
        pytest.fail(f"ASTRA_EP_DATA is {folder}, which is not a folder")
    return Path(folder)
