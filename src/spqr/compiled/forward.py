"""A fitted network's forward pass in float64, with one lane per row.

A block of rows goes through all layers while it is in cache, which torch's operations cannot do.
"""

import math
from collections.abc import Callable

import numpy as np
import torch

from spqr.compiled.elementary64 import cos_of_turns, exp_and_expm1
from spqr.compiled.jit import entry_point, inner
from spqr.compiled.lanes import TILE, WIDTH, Lanes, aligned_zeros, at_least, item, load, store
from spqr.compiled.layout import ACTIVATIONS
from spqr.model.ensemble import Members
from spqr.model.layout import flatten
from spqr.model.monotone import SILU_TROUGH
from spqr.model.network import SplineNetwork

_TANH, _RELU, _SIGMOID, _SILU, _RISING_SILU = range(len(ACTIVATIONS))
# With more, a block of rows is too short to fill the lanes.
_MOST_MEMBERS = 100


def forward_pass(network: SplineNetwork) -> Callable[[np.ndarray], Members]:
    """`network` as a function of inputs (n, p), for a frozen float64 network on a CPU.

    The paper's model is small, and is spared the wait for compiling.
    """
    design = network.architecture
    if not design.warp or design.batchnorm or design.lookups or design.members > _MOST_MEMBERS:
        return lambda x: network(torch.from_numpy(x))

    weights, widths = flatten(network).numpy(), np.array(design.widths, np.intp)
    waves = np.empty((design.members, 0, 0, 3))
    if (terms := network.embedding) is not None:
        waves = torch.cat([terms.frequency, terms.phase / math.tau, terms.amplitude], 3).numpy()
    activation = ACTIVATIONS.index(design.acting_activation)
    units = aligned_zeros(2, widths.max() + TILE, WIDTH, dtype=np.float64)

    def forward(x: np.ndarray) -> Members:
        inputs = np.zeros((design.n_features, math.ceil(len(x) / WIDTH) * WIDTH))
        inputs[:, : len(x)] = x.T
        outputs = np.empty((design.members, widths[-1], inputs.shape[1]))
        _run(inputs, waves, weights, widths, activation, units, outputs)
        return network._distribution(torch.from_numpy(outputs[..., : len(x)]))

    return forward


@entry_point
def _run(
    inputs: np.ndarray,
    waves: np.ndarray,
    weights: np.ndarray,
    widths: np.ndarray,
    activation: int,
    units: np.ndarray,
    outputs: np.ndarray,
) -> None:
    """From `inputs` (p, rows) to `outputs` (S, outputs, rows), where the rows fill whole lanes.

    Args:
        waves: each cosine term's frequency, phase in turns and amplitude, (S, features, terms, 3).
        weights: as `layout.flatten` gives them, (S, d).
        units: room for a layer's inputs and outputs, (2, units, WIDTH).
    """
    n_inputs, n_blocks, n_terms = len(inputs), inputs.shape[1] // WIDTH, waves.shape[2]
    for s in range(len(weights)):
        for block in range(n_blocks):
            source, target = units[0], units[1]
            for j in range(n_inputs):
                store(source, j, load(inputs, j * n_blocks + block))
            for j in range(waves.shape[1]):
                for k in range(n_terms):
                    cos = cos_of_turns(waves[s, j, k, 0] * load(source, j) + waves[s, j, k, 1])
                    store(source, n_inputs + j * n_terms + k, waves[s, j, k, 2] * cos)
            start = s * weights.shape[1]
            for depth in range(1, len(widths)):
                if depth > 1:
                    for j in range(widths[depth - 1]):
                        store(source, j, _activate(activation, load(source, j)))
                _affine(weights, start, source, widths[depth - 1], target, widths[depth])
                start += (widths[depth - 1] + 1) * widths[depth]
                source, target = target, source
            for j in range(widths[-1]):
                store(outputs, (s * widths[-1] + j) * n_blocks + block, load(source, j))


@inner
def _affine(
    weights: np.ndarray, start: int, x: np.ndarray, n_inputs: int, z: np.ndarray, n_outputs: int
) -> None:
    """z = W x + b, a tile of units at a time. The last unit repeats to fill its tile."""
    stride = n_inputs + 1
    last = start + (n_outputs - 1) * stride
    for i in range(0, n_outputs, TILE):
        a = start + i * stride
        b, c, d = min(a + stride, last), min(a + 2 * stride, last), min(a + 3 * stride, last)
        z0, z1, z2, z3 = item(weights, a), item(weights, b), item(weights, c), item(weights, d)
        for k in range(1, stride):
            value = load(x, k - 1)
            z0 += item(weights, a + k) * value
            z1 += item(weights, b + k) * value
            z2 += item(weights, c + k) * value
            z3 += item(weights, d + k) * value
        store(z, i, z0)
        store(z, i + 1, z1)
        store(z, i + 2, z2)
        store(z, i + 3, z3)


@inner
def _activate(activation: int, z: Lanes) -> Lanes:
    if activation == _RELU:
        return at_least(z, 0.0)
    if activation == _RISING_SILU:
        z = at_least(z, SILU_TROUGH)
    exp, expm1 = exp_and_expm1(z * (2.0 if activation == _TANH else -1.0))
    if activation == _TANH:
        return expm1 / (exp + 1)
    return 1 / (1 + exp) if activation == _SIGMOID else z / (1 + exp)
