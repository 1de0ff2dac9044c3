"""The package works where neither it nor the user's home can be written to."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import astra_ep

SCRIPT = """
import astra_ep
print(astra_ep.__file__)
print(astra_ep.parallel_matrix(4, [0]).sum())
"""


def test_kernels_compile_with_nowhere_to_cache_them(tmp_path):
    package = tmp_path / "astra_ep"
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(astra_ep.__file__).parent, package, ignore=ignored)
    # Permissions do not stop root, but a file in a cache folder's place stops everyone.
    home = tmp_path / "home"
    for blocker in (home, *(path.parent / "__pycache__" for path in package.rglob("__init__.py"))):
        blocker.touch()
    environment = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    environment |= dict.fromkeys(("HOME", "XDG_CACHE_HOME", "LOCALAPPDATA"), str(home))
    before = sorted(tmp_path.rglob("*"))

    done = subprocess.run(
        [sys.executable, "-c", SCRIPT],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
    )

    assert done.stdout.splitlines() == [str(package / "__init__.py"), "16.0"], done.stderr
    assert sorted(tmp_path.rglob("*")) == before
