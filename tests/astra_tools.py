"""What tests against the real ASTRA share."""

import contextlib
import io

import astra


def live_objects():
    """Return ASTRA's listing of every object that it holds."""
    with contextlib.redirect_stdout(io.StringIO()) as listing:
        for module in (astra.data2d, astra.data3d, astra.projector, astra.algorithm, astra.matrix):
            module.info()
    return listing.getvalue()


def project(image, projector_id):
    """Return ASTRA's own sinogram of an image."""
    return astra.OpTomo(projector_id).FP(image)
