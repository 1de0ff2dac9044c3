"""The object that ASTRA makes for each algorithm."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import astra

from astra_ep import checks
from astra_ep.checks import checked_value
from astra_ep.plugin.binding import Binding
from astra_ep.plugin.settings import own_options
from astra_ep.result import Result

_IDS = ("ProjectorId", "ProjectionDataId", "ReconstructionDataId")
_OPTIONS = ("option", "options", "Option", "Options")


class Algorithm(astra.plugin.base):
    """What ``astra.algorithm.get_plugin_object`` returns for one of the EP algorithms."""

    astra_name: str
    _binding: Binding | None = None

    def astra_init(self, cfg: dict[str, Any]) -> None:
        """Take the configuration given to ``astra.algorithm.create``; a bare name has no data."""
        options = own_options(self.astra_name, _options_of(cfg), from_config=True)
        if stray := [str(key) for key in cfg if key not in (*_IDS, *_OPTIONS, "type")]:
            warnings.warn(
                f"{self.astra_name} ignores {', '.join(stray)}: options belong in cfg['option'].",
                stacklevel=2,
            )
        if options or any(key in cfg for key in _IDS):
            if missing := [key for key in _IDS[1:] if key not in cfg]:
                raise ValueError(f"{self.astra_name} needs {' and '.join(missing)} in its config.")
            projector_id, sinogram_id, reconstruction_id = map(cfg.get, _IDS)
            self._binding = Binding(
                self.astra_name, projector_id, sinogram_id, reconstruction_id, options
            )

    def run(self, iterations: int) -> None:
        """Do up to `iterations` more iterations; 0 runs to convergence."""
        self.bound().run(checked_value("iterations", checks.integer(0), iterations))

    def configure(self, **options: Any) -> None:
        """Change options, in either spelling, and start afresh."""
        self.bound().configure(own_options(self.astra_name, options, from_config=False))

    @property
    def result(self) -> Result | None:
        """The last run's `Result`, or None before the first; that of 3D data lists its slices'."""
        return self._binding.result if self._binding else None

    def bound(self) -> Binding:
        """Return its ties to its data, or raise if it has none."""
        if self._binding is None:
            raise ValueError(
                f"This {self.astra_name} algorithm is not bound to data. First call "
                "astra_ep.bind(algorithm_id, projector_id, sinogram_id, reconstruction_id)."
            )
        return self._binding


def _options_of(cfg: dict[str, Any]) -> dict[str, Any]:
    """Merge the options under all the keys that ASTRA takes them from."""
    merged: dict[str, Any] = {}
    for key in _OPTIONS:
        if cfg.get(key) is not None:
            given = checked_value(f"cfg[{key!r}]", checks.instance(Mapping, "a dict"), cfg[key])
            for name, value in given.items():
                if name in merged:
                    raise ValueError(f"The option {name} is given twice. Give it once.")
                merged[str(name)] = value
    return merged


def find_algorithm(algorithm_id: Any) -> Algorithm | None:
    """Return the object behind an id, if that is one of the EP algorithms."""
    try:
        algorithm = astra.algorithm.get_plugin_object(algorithm_id)
    except (astra.log.AstraError, TypeError):
        return None
    return algorithm if isinstance(algorithm, Algorithm) else None


def bind(
    algorithm_id: int,
    projector_id: int | None,
    sinogram_id: int,
    reconstruction_id: int,
    **options: Any,
) -> None:
    """Give data to an algorithm made from a bare name, as by ``algorithm.create("EP_DIFF")``.

    Binding again replaces the earlier data and options.

    Parameters
    ----------
    algorithm_id : int
        What ``astra.algorithm.create`` returned.
    projector_id : int or None
        A 2D projector. With None or a ``cuda`` one, the data's geometries give a CPU projector.
    sinogram_id, reconstruction_id : int
        ASTRA data, both 2D or both 3D.
    **options
        In ASTRA's spelling (``StdDataId=...``) or Python's (``noise_std=...``).
    """
    algorithm = find_algorithm(algorithm_id)
    if algorithm is None:
        raise ValueError(
            f"algorithm_id is {checks.describe(algorithm_id)}, which is not an EP algorithm. Pass "
            'what astra.algorithm.create("EP_DIFF") returned.'
        )
    options = own_options(algorithm.astra_name, options, from_config=False)
    algorithm._binding = Binding(
        algorithm.astra_name, projector_id, sinogram_id, reconstruction_id, options
    )
