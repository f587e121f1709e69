"""The potential energy and its analytic gradient, fused into one pass over blocks of rows.

Rows are worked on in float32 and summed in float64. The weights are laid out as in `layout`.
"""

from typing import NamedTuple

import numpy as np

from spqr.mcmc.elementary import sigmoid, tanh
from spqr.mcmc.heads import spline_head, warped_head
from spqr.mcmc.jit import inlined, inner
from spqr.mcmc.lanes import (
    Lanes,
    add_product,
    at_least,
    broadcast,
    load,
    store,
    take_sum,
    total,
    where,
)

ACTIVATIONS = "tanh", "relu", "sigmoid", "silu"
_TANH, _RELU, _SIGMOID, _SILU = range(4)
# An unsigned index spares numba its test for negative ones.
_ONE = np.uintp(1)


class Problem(NamedTuple):
    """What the compiled potential reads, and its working memory.

    Attributes:
        blocks: per block of rows its inputs, target and sample weight, (blocks, p + 2, WIDTH).
        widths: units per layer, from the inputs to the outputs.
        activation: an index into `ACTIVATIONS`.
        warp: empty, or the adaptive model's constants for `warped_head`.
        precision: of each weight's normal prior, (d,).
        halted: one flag. Once it is set the potential is NaN, which ends any trajectory.
        rounded: the weights in float32, (d,).
        values: of every unit, layer after layer, (units, WIDTH).
        deltas: each unit's slope, then the log density's derivative by its input, as `values`.
        sums: the log-likelihood's gradient so far, (d, SUM_WIDTH). Zero between calls.
    """

    blocks: np.ndarray
    widths: np.ndarray
    activation: int
    warp: np.ndarray
    precision: np.ndarray
    halted: np.ndarray
    rounded: np.ndarray
    values: np.ndarray
    deltas: np.ndarray
    sums: np.ndarray


@inner
def potential(problem: Problem, weights: np.ndarray, gradient: np.ndarray) -> float:
    """U = ½ Σⱼ precisionⱼ Wⱼ² − Σᵢ wᵢ log f(yᵢ | xᵢ, W). It writes ∇U to `gradient`."""
    if problem.halted[0]:
        return np.nan
    for j in range(len(weights)):
        problem.rounded[j] = weights[j]

    blocks, values, deltas = problem.blocks, problem.values, problem.deltas
    n_inputs, n_outputs = problem.widths[0], problem.widths[-1]
    energy = 0.0
    for block in range(len(blocks)):
        start = block * (n_inputs + 2)
        for unit in range(n_inputs):
            store(values, unit, load(blocks, start + unit))
        y, weight = load(blocks, start + n_inputs), load(blocks, start + n_inputs + 1)
        _forward(problem)
        first = len(values) - n_outputs
        if len(problem.warp):
            log_density = warped_head(values, deltas, first, problem.warp, y, weight)
        else:
            log_density, _ = spline_head(values, deltas, first, n_outputs, y, weight)
        energy -= total(weight * log_density)
        _backward(problem)

    for j in range(len(weights)):
        pull = problem.precision[j] * weights[j]
        gradient[j] = pull - take_sum(problem.sums, j)
        energy += pull * weights[j] / 2
    return energy


@inlined
def _forward(problem: Problem) -> None:
    widths, weights, values = problem.widths, problem.rounded, problem.values
    j, inputs = np.uintp(0), 0
    for layer in range(1, len(widths)):
        outputs = inputs + widths[layer - 1]
        for unit in range(outputs, outputs + widths[layer]):
            z = broadcast(weights[j])
            j += _ONE
            for source in range(inputs, outputs):
                z += weights[j] * load(values, source)
                j += _ONE
            store(values, unit, z)
        inputs = outputs
        if layer < len(widths) - 1:
            for unit in range(outputs, outputs + widths[layer]):
                value, slope = _activate(problem.activation, load(values, unit))
                store(values, unit, value)
                store(problem.deltas, unit, slope)


@inlined
def _activate(activation: int, z: Lanes) -> tuple[Lanes, Lanes]:
    """φ(z) and φ′(z)."""
    if activation == _RELU:
        return at_least(z, 0), where(z > 0, 1, 0)
    if activation == _TANH:
        value = tanh(z)
        return value, 1 - value * value
    s = sigmoid(z)
    slope = s * (1 - s)
    if activation == _SIGMOID:
        return s, slope
    return z * s, s + z * slope


@inlined
def _backward(problem: Problem) -> None:
    widths, deltas, sums = problem.widths, problem.deltas, problem.sums
    biases, outputs = len(sums), len(deltas) - widths[-1]
    for layer in range(len(widths) - 1, 0, -1):
        n_inputs, n_outputs = widths[layer - 1], widths[layer]
        stride, inputs = n_inputs + 1, outputs - n_inputs
        biases -= n_outputs * stride
        for unit in range(n_outputs):
            add_product(sums, biases + unit * stride, load(deltas, outputs + unit), broadcast(1))
        for source in range(n_inputs):
            value, passed_back = load(problem.values, inputs + source), broadcast(0)
            for unit in range(n_outputs):
                j, delta = biases + unit * stride + 1 + source, load(deltas, outputs + unit)
                add_product(sums, j, delta, value)
                if layer > 1:
                    passed_back += problem.rounded[np.uintp(j)] * delta
            store(deltas, inputs + source, passed_back * load(deltas, inputs + source))
        outputs = inputs
