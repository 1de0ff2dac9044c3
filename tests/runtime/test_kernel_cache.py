"""A kernel gives the right answer whatever has befallen its cache."""

import errno
import sys
from importlib import util

import pytest
from numba.core.caching import IndexDataCacheFile

SOURCE = "from astra_ep.runtime.jit import kernel\n@kernel\ndef scaled(x):\n    return {} * x\n"


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Load the kernel afresh, as a new process would."""
    monkeypatch.setattr("numba.core.config.CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def load(factor=None):
        if factor:
            (tmp_path / "scaling.py").write_text(SOURCE.format(factor))
        spec = util.spec_from_file_location("scaling", tmp_path / "scaling.py")
        monkeypatch.setitem(sys.modules, "scaling", module := util.module_from_spec(spec))
        spec.loader.exec_module(module)
        return module.scaled

    return load


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "damage",
    [lambda data: data[: len(data) // 2], lambda data: data[:200] + bytes(400) + data[600:]],
    ids=["cut", "zeroed"],
)
def test_a_damaged_cache_is_mended(load, tmp_path, suffix, damage):
    assert load(3)(2) == 6
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    for hits in (0, 1):
        scaled = load()
        assert scaled(2) == 6 and len(scaled.stats.cache_hits) == hits


def test_a_full_disk_neither_stops_a_kernel_nor_revives_its_old_code(load, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    assert load(3)(2) == 6
    monkeypatch.setattr(IndexDataCacheFile, "_save_data", full)
    assert load(50)(2) == 100 and load()(2) == 100
