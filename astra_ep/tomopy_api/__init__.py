"""EP for TomoPy's users: callables for `tomopy.recon`, and `recon`, which needs no TomoPy."""

from astra_ep.tomopy_api.callables import ep_bin, ep_diff, ep_int, ep_sparse
from astra_ep.tomopy_api.volume import recon

__all__ = ["ep_bin", "ep_diff", "ep_int", "ep_sparse", "recon"]
