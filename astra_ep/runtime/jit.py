"""The decorator that compiles every kernel."""

import functools
import pickle
import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile

# Fused multiply-adds and reordered sums, but infinities and NaN keep their meaning.
_FLAGS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
}


class _CheckedFiles(IndexDataCacheFile):
    """Numba's cache files, where whatever cannot be written or trusted is compiled anew.

    Numba would run damaged machine code, or the outdated code that a full disk left in place.
    """

    def save(self, key: Any, data: Any) -> None:
        entry = self._dump((self._source_stamp, key, data))
        super().save(key, (zlib.crc32(entry), entry))

    def load(self, key: Any) -> Any:
        with suppress(Exception):  # a damaged pickle can raise anything
            checksum, entry = super().load(key)
            if zlib.crc32(entry) == checksum:
                source_stamp, saved_key, data = pickle.loads(entry)
                return data if (source_stamp, saved_key) == (self._source_stamp, key) else None
        return None

    def _load_index(self) -> dict[Any, str]:
        with suppress(Exception):
            return dict(super()._load_index())
        return {}


class _Cache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        if (found := super().load_overload(sig, target_context)) is None:
            _announce()
        return found

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError, ValueError):  # no room, or a damaged name in the index
            super().save_overload(sig, data)


@functools.cache
def _announce() -> None:
    """Tell someone who is waiting, at a terminal or in a notebook, why."""
    if (sys.stderr and sys.stderr.isatty()) or "ipykernel" in sys.modules:
        print("astra_ep: compiling; later runs will start at once", file=sys.stderr, flush=True)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile ``function`` on first use, cached on disk wherever Numba can write."""
    compiled: Any = numba.njit(**_FLAGS)(function)
    with suppress(RuntimeError):  # no writable cache folder: compile in each process instead
        compiled._cache = _Cache(function)
    return compiled


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a small helper into each kernel that calls it."""
    return numba.njit(forceinline=True, **_FLAGS)(function)
