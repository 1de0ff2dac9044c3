"""The kernels that use a processor's own instructions also hold on one that has none of them."""

import os
import subprocess
import sys
from pathlib import Path

TESTS = (
    "operators/test_volume_operators.py::test_each_slice_is_projected_as_astra_projects_it_upside_down",
    "operators/test_volume_operators.py::test_the_upright_cones_kernels_agree_with_the_general_ones",
    "priors/test_adaptive.py::test_the_sweep_is_the_network_on_whole_arrays",
    "priors/test_adaptive.py::test_a_layer_is_scipys_correlation",
)


def test_the_volume_kernels_hold_on_a_generic_processor():
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-n0", "-p", "no:cacheprovider", *TESTS],
        cwd=Path(__file__).parent,
        env=os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
