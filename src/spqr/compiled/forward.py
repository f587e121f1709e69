"""A fitted network's forward pass in float64, with one lane per row.

A block of rows goes through all layers while it is in cache, which torch's operations cannot do.
The kernel reads the weights where the network keeps them, so a call has nothing to prepare.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from spqr.compiled.elementary64 import cos_of_turns, exp_and_expm1
from spqr.compiled.jit import entry_point, inner
from spqr.compiled.lanes import TILE, WIDTH, Lanes, aligned_zeros, at_least, item, load, store
from spqr.compiled.layout import ACTIVATIONS
from spqr.model.ensemble import Members
from spqr.model.layers import Lookup, LookupLinear
from spqr.model.monotone import SILU_TROUGH
from spqr.model.network import SplineNetwork

_TANH, _RELU, _SIGMOID, _SILU, _RISING_SILU = range(len(ACTIVATIONS))
# With more, a block of rows is too short to fill the lanes.
_MOST_MEMBERS = 100
# numba compiles anew for each length of a tuple, so fewer layers are padded to this many.
_USUAL_LAYERS = 4


class _Layer(NamedTuple):
    """W (S, outputs, inputs), b (S, outputs, 1), and the column of W for each incoming unit."""

    weight: np.ndarray
    bias: np.ndarray
    columns: np.ndarray


def forward_pass(network: SplineNetwork, x: np.ndarray) -> Members:
    """`network(x)` at compact rows (n, p), for a frozen float64 network on a CPU.

    The paper's model is small, and is spared the wait for compiling.
    """
    design = network.architecture
    if network._backbones or not design.warp or design.batchnorm or design.members > _MOST_MEMBERS:
        return network(torch.from_numpy(x))

    layers = list(map(_arrays_of, network.layers))
    looked_up: Any = np.empty((0, 0, 0))
    if lookups := design.lookups:
        x, levels = x[:, : -len(lookups)], x[:, -len(lookups) :].astype(int)
        looked_up = sum(map(partial(_look_up, layers[0].weight), lookups, levels.T))
    waves = np.empty((design.members, 0, 0, 3))
    if (terms := network.embedding) is not None:
        waves = _array(torch.cat([terms.frequency, terms.phase, terms.amplitude], 3))

    inputs = np.zeros((x.shape[1], math.ceil(len(x) / WIDTH) * WIDTH))
    inputs[:, : len(x)] = x.T
    outputs = np.empty((design.members, design.widths[-1], inputs.shape[1]))
    widest = max(len(layers[0].columns), *design.widths[1:])
    units = aligned_zeros(2, widest + TILE, WIDTH, dtype=np.float64)
    activation = ACTIVATIONS.index(design.acting_activation)
    padded = (*layers, *layers[-1:] * (_USUAL_LAYERS - len(layers)))
    _run(inputs, waves, looked_up, padded, len(layers), activation, units, outputs)
    return design.head(torch.from_numpy(outputs[..., : len(x)]), network.tails)


def _arrays_of(layer: Any) -> _Layer:
    weight = _array(layer.masked_weight())
    is_compact = isinstance(layer, LookupLinear)
    columns = _array(layer.dense) if is_compact else np.arange(weight.shape[2])
    return _Layer(weight, _array(layer.bias), columns)


def _look_up(weight: np.ndarray, lookup: Lookup, level: np.ndarray) -> np.ndarray:
    """One lookup's part of W x, (S, outputs, n)."""
    found = weight.take(lookup.start + level, axis=2)
    if (is_unseen := level < 0).any():
        found[..., is_unseen] = (weight[..., lookup.inputs] @ lookup.shares)[..., None]
    return found


def _array(tensor: torch.Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.numpy())


@entry_point
def _run(
    inputs: np.ndarray,
    waves: np.ndarray,
    looked_up: np.ndarray,
    layers: tuple[_Layer, ...],
    n_layers: int,
    activation: int,
    units: np.ndarray,
    outputs: np.ndarray,
) -> None:
    """From `inputs` (p, rows) to `outputs` (S, outputs, rows), where the rows fill whole lanes.

    Args:
        waves: each cosine term's frequency, phase and amplitude, (S, features, terms, 3).
        looked_up: what the lookups add to the first layer, (S, units, n); empty if there are none.
        units: room for a layer's inputs and outputs, (2, units, WIDTH).
    """
    n_inputs, n_blocks, n_terms = len(inputs), inputs.shape[1] // WIDTH, waves.shape[2]
    n_members, n_outputs, _ = outputs.shape
    for s in range(n_members):
        for block in range(n_blocks):
            source, target = units[0], units[1]
            for j in range(n_inputs):
                store(source, j, load(inputs, j * n_blocks + block))
            for j in range(waves.shape[1]):
                for k in range(n_terms):
                    turns = waves[s, j, k, 0] * load(source, j) + waves[s, j, k, 1] / math.tau
                    cos = cos_of_turns(turns)
                    store(source, n_inputs + j * n_terms + k, waves[s, j, k, 2] * cos)
            _affine(layers[0], s, source, target)
            for j in range(looked_up.shape[1]):
                for lane, value in enumerate(looked_up[s, j, block * WIDTH :][:WIDTH]):
                    target[j, lane] += value
            for depth in range(1, n_layers):
                source, target = target, source
                for j in range(len(layers[depth].columns)):
                    store(source, j, _activate(activation, load(source, j)))
                _affine(layers[depth], s, source, target)
            for j in range(n_outputs):
                store(outputs, (s * n_outputs + j) * n_blocks + block, load(target, j))


@inner
def _affine(layer: _Layer, member: int, x: np.ndarray, z: np.ndarray) -> None:
    """z = W x + b, a tile of units at a time. The last unit repeats to fill its tile."""
    weight, bias, columns = layer
    _, n_outputs, stride = weight.shape
    last = (member + 1) * n_outputs - 1
    for i in range(0, n_outputs, TILE):
        a = member * n_outputs + i
        b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
        z0, z1, z2, z3 = item(bias, a), item(bias, b), item(bias, c), item(bias, d)
        for k in range(len(columns)):
            value, column = load(x, k), columns[k]
            z0 += item(weight, a * stride + column) * value
            z1 += item(weight, b * stride + column) * value
            z2 += item(weight, c * stride + column) * value
            z3 += item(weight, d * stride + column) * value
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
