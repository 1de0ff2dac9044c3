"""What tests against the real ASTRA share."""

import contextlib
import io

import astra
import numpy as np

import astra_ep

TRUTH = np.zeros((14, 18))
TRUTH[3:9, 4:9] = TRUTH[7:11, 8:14] = 1
GRID = astra.create_vol_geom(*TRUTH.shape)
ANGLES = np.linspace(0, np.pi, 9, endpoint=False) + 0.1
PARALLEL = astra.create_proj_geom("parallel", 1, 24, ANGLES)
FAN = astra.create_proj_geom("fanflat", 1.5, 24, 2 * ANGLES, 60, 30)
MASK = np.pad(np.ones((10, 14)), 2)


def live_objects():
    """Return ASTRA's listing of every object that it holds."""
    with contextlib.redirect_stdout(io.StringIO()) as listing:
        for module in (astra.data2d, astra.data3d, astra.projector, astra.algorithm, astra.matrix):
            module.info()
    return listing.getvalue()


def project(image, projector_id):
    """Return ASTRA's own sinogram of an image."""
    return astra.OpTomo(projector_id).FP(image)


def volume(values=0.0):
    return astra.data2d.create("-vol", GRID, values)


class Script:
    """The objects of an ordinary ASTRA script."""

    def __init__(self, proj_geom=PARALLEL, kernel="linear"):
        self.projector = astra.create_projector(kernel, proj_geom, GRID)
        noisy = np.random.default_rng(0).normal(project(TRUTH, self.projector), 0.02)
        self.sinogram = noisy.astype(np.float32)
        self.sinogram_id = astra.data2d.create("-sino", proj_geom, self.sinogram)
        self.image_id = volume()
        self.config = {
            "ProjectorId": self.projector,
            "ProjectionDataId": self.sinogram_id,
            "ReconstructionDataId": self.image_id,
        }

    def create(self, name="EP_DIFF", **options):
        self.id = astra.algorithm.create(self.config | {"type": name, "option": options})
        self.plugin = astra.algorithm.get_plugin_object(self.id)
        return self

    def run(self, iterations=3):
        astra.algorithm.run(self.id, iterations)
        return astra.data2d.get(self.image_id)

    def expected(self, iterations=3, **keywords):
        call = astra_ep.reconstruct
        return call(self.sinogram, self.projector, iterations=iterations, **keywords).mean


def assert_same(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-6)


def error(image):
    return np.sqrt(np.mean((image - TRUTH) ** 2))
