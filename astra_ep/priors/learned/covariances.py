"""From the network's outputs to the prior's factors.

The covariance of a cell's gradient is a sum of tensors with positive gains, so the prior is proper
whatever the network says. Training differentiates this very formula.
"""

from typing import Any

from astra_ep.priors.learned import faces, tensors
from astra_ep.runtime.formulas import formula, sqrt

GAINS = 26
_RIDGE = 3e-5  # of a covariance's trace, which single precision needs on its diagonal


@formula
def _gain(neutral: Any, output: Any) -> Any:
    """Return about ``neutral * exp(output)``, but with milder tails."""
    root = 0.25 * output + sqrt(1 + 0.0625 * output * output)
    return neutral * (root * root) * (root * root)


@formula
def factors(o: Any, basis: Any, old: Any, missing: Any, keep: Any, strength: Any) -> Any:
    """Return a voxel's factors, in units of the voxel noise.

    ``o`` holds the network's outputs. The ``old`` factors' covariances get the weight ``keep``.
    """
    share = (1 - keep) / strength
    scale, steps, present = basis[40] * share, basis[33:36], basis[36:39]
    edges = (
        present[0] * _edge(scale * _gain(30, o[9]) * (steps[0] + 0.01), old[6], keep),
        present[1] * _edge(scale * _gain(30, o[10]) * (steps[1] + 0.01), old[7], keep),
        present[2] * _edge(scale * _gain(30, o[11]) * (steps[2] + 0.01), old[8], keep),
    )
    face = _face(o[18:26], basis[41:54], basis[21:27], old[9:12], keep, share)
    return _cell(o, basis, old, missing, keep, scale) + edges + face


@formula
def _cell(o: Any, basis: Any, old: Any, missing: Any, keep: Any, scale: Any) -> Any:
    push, change, whole = basis[9:12], basis[12:15], basis[39]
    shape, near, far = basis[15:21], basis[21:27], basis[27:33]
    normal = tensors.moved(basis[0:3], 0.5 * o[12] + 0.3, basis[3:6])
    normal = tensors.moved(tensors.moved(normal, 0.5 * o[13], basis[6:9]), 0.5 * o[14], push)
    normal = tensors.moved(normal, o[15], change)

    total = tensors.scaled(_gain(0.5, o[0]), tensors.outer(normal))
    total = tensors.added(total, _gain(0.3, o[1]), shape)
    total = tensors.added(total, _gain(0.7, o[2]), tensors.sharpened(shape))
    total = tensors.added(total, _gain(0.5, o[3]), near)
    total = tensors.added(total, _gain(0.3, o[4]), far)
    total = tensors.added(total, _gain(0.05, o[5]), missing)
    total = tensors.added(total, _gain(0.1, o[16]), tensors.outer(change))
    total = tensors.added(total, _gain(0.05, o[17]), tensors.outer(push))
    total = tensors.widened(total, (_gain(0.01, o[6]), _gain(0.01, o[7]), _gain(0.01, o[8])))
    total = tensors.added(tensors.scaled(scale, total), keep, tensors.from_inverse_root(old))
    ridge = _RIDGE * tensors.trace(total)
    return tensors.scaled(
        whole, tensors.inverse_root(tensors.widened(total, (ridge, ridge, ridge)))
    )


@formula
def _face(o: Any, basis: Any, near: Any, old: Any, keep: Any, share: Any) -> Any:
    shape, whole, turn = basis[8:11], basis[11], (0.5 * o[0] + 0.3, 0.5 * o[1], o[2])
    y = basis[0] + tensors.dot(turn, (basis[2], basis[4], basis[6]))
    x = basis[1] + tensors.dot(turn, (basis[3], basis[5], basis[7]))
    total = tensors.moved(tensors.times(_gain(6, o[3]), faces.outer((y, x))), _gain(3, o[4]), shape)
    total = tensors.moved(total, _gain(6, o[5]), faces.sharpened(shape))
    total = tensors.moved(total, _gain(3, o[6]), (near[1], near[2], near[5]))
    least = _gain(0.1, o[7])
    total = tensors.times(basis[12] * share, (total[0] + least, total[1] + least, total[2]))
    total = tensors.moved(total, keep, faces.from_inverse_root(old))
    ridge = _RIDGE * (total[0] + total[1])
    return tensors.times(whole, faces.inverse_root((total[0] + ridge, total[1] + ridge, total[2])))


@formula
def _edge(variance: Any, old: Any, keep: Any) -> Any:
    return 1 / sqrt(variance + keep / (old * old + 1e-16))
