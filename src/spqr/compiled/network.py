"""A network's log-likelihood and its analytic gradient, in one pass over blocks of rows.

Rows are worked on in float32, and their log-likelihoods summed in float64.
"""

import math

import numpy as np

from spqr.compiled.elementary import cos_sin, sigmoid, tanh
from spqr.compiled.heads import spline_head, warped_head
from spqr.compiled.jit import inlined, inner
from spqr.compiled.lanes import (
    HASH_STEP,
    TILE,
    WIDTH,
    Lanes,
    add_tile,
    any_lane,
    at_least,
    broadcast,
    hashed,
    item,
    load,
    store,
    total,
    where,
)
from spqr.compiled.layout import ENTRY, LOWER, PANEL, UPPER, WEIGHT, Network
from spqr.model.monotone import SILU_TROUGH
from spqr.model.warped import TAIL_INDEX

_TANH, _RELU, _SIGMOID, _SILU, _RISING_SILU = range(5)


@inner
def log_likelihood(network: Network, blocks: np.ndarray, keys: np.ndarray) -> float:
    """Σᵢ wᵢ log p(yᵢ | xᵢ), whose gradient fills a zeroed `network.gradient`.

    Args:
        blocks: of `Layout.table`, (blocks, columns, WIDTH).
        keys: for dropout, (blocks, WIDTH). Only a network that has it reads them.
    """
    shape, gradient = network.shape, network.gradient
    _apply_mask(network, network.weights, network.masked)
    tails, sums = _tail_indices(network), (0.0, 0.0, 0.0)
    for block in range(len(blocks)):
        _forward(network, blocks, keys, block, shape.dropout)
        sums = _add_rows(sums, network, _first_output(network, block), blocks, block, tails, 1.0)
        _backward(network, blocks, block)
        if (block + 1) % PANEL == 0 or block + 1 == len(blocks):
            _add_gradient(network, blocks, block - block % PANEL, block % PANEL + 1)
    result, by_left, by_right = sums
    if shape.tails >= 0:
        gradient[shape.tails] += by_left * (1 - shape.least_tail / tails[0])
        gradient[shape.tails + 1] += by_right * (1 - shape.least_tail / tails[1])
    _apply_mask(network, gradient, gradient)
    return result


@inner
def validate(
    network: Network, blocks: np.ndarray, keys: np.ndarray, widenings: np.ndarray, sums: np.ndarray
) -> None:
    """Add Σᵢ wᵢ log p(yᵢ | xᵢ), without dropout, to `sums`: one for each factor on the scale."""
    _apply_mask(network, network.weights, network.masked)
    tails = _tail_indices(network)
    for block in range(len(blocks)):
        _forward(network, blocks, keys, block, (0.0, 0.0))
        first, copy = _first_output(network, block), _first_output(network, block + 1)
        for k, widening in enumerate(widenings):
            _copy_outputs(network, first, copy)
            sums[k] += _add_rows((0.0, 0.0, 0.0), network, copy, blocks, block, tails, widening)[0]


@inlined
def _tail_indices(network: Network) -> tuple[float, float]:
    at, least = network.shape.tails, network.shape.least_tail
    if at < 0:
        return TAIL_INDEX, TAIL_INDEX
    left, right = math.exp(network.weights[at]), math.exp(network.weights[at + 1])
    return least + (TAIL_INDEX - least) * left, least + (TAIL_INDEX - least) * right


@inlined
def _first_output(network: Network, block: int) -> int:
    return (block % PANEL + 1) * network.shape.n_units - _tiled(network.layers[-1, 2])


@inlined
def _copy_outputs(network: Network, source: int, target: int) -> None:
    """A head uses up its outputs, so a second one needs a copy."""
    for k in range(network.layers[-1, 2]):
        store(network.values, target + k, load(network.values, source + k))


@inlined
def _add_rows(
    sums: tuple[float, float, float],
    network: Network,
    first: int,
    blocks: np.ndarray,
    block: int,
    tails: tuple[float, float],
    widening: float,
) -> tuple[float, float, float]:
    """`_add_head` for what was seen of each row, less that for its outliving any entry."""
    end, spare = (block + 1) * blocks.shape[1], PANEL * network.shape.n_units
    lower, upper = load(blocks, end + LOWER), load(blocks, end + UPPER)
    entry, weight = load(blocks, end + ENTRY), load(blocks, end + WEIGHT)
    any_late = any_lane(entry > -math.inf)
    if any_late:
        _copy_outputs(network, first, spare)
        minus, never = where(entry > -math.inf, 0 - weight, 0), broadcast(math.inf)
        sums = _add_head(sums, network, spare, entry, never, minus, tails, widening)
    sums = _add_head(sums, network, first, lower, upper, weight, tails, widening)
    if any_late:
        deltas = network.deltas
        for k in range(network.layers[-1, 2]):
            store(deltas, first + k, load(deltas, first + k) + load(deltas, spare + k))
    return sums


@inlined
def _add_head(
    sums: tuple[float, float, float],
    network: Network,
    first: int,
    lower: Lanes,
    upper: Lanes,
    weight: Lanes,
    tails: tuple[float, float],
    widening: float,
) -> tuple[float, float, float]:
    """Add a block's weighted log-likelihood to `sums`, and its slopes by the log tail indices."""
    shape, values, deltas = network.shape, network.values, network.deltas
    by_left = by_right = 0.0
    if shape.warp[0]:
        rows, by_left, by_right = warped_head(
            values, deltas, first, shape.n_knots, lower, upper, weight, shape.warp, tails, widening
        )
    else:
        rows = spline_head(values, deltas, first, shape.n_knots, lower, upper, weight)
    return sums[0] + total(weight * rows), sums[1] + by_left, sums[2] + by_right


@inlined
def _apply_mask(network: Network, source: np.ndarray, target: np.ndarray) -> None:
    """Multiply by each weight's factor, which is also the slope of the masked weight by it."""
    if_negative, otherwise = network.mask[0], network.mask[1]
    for k in range(len(otherwise) // WIDTH):
        factor = where(load(network.weights, k) < 0, load(if_negative, k), load(otherwise, k))
        store(target, k, factor * load(source, k))


@inlined
def _forward(
    network: Network, blocks: np.ndarray, keys: np.ndarray, block: int, dropout: tuple[float, float]
) -> None:
    shape, layers, _, _, _, weights, values, _, slopes = network
    base, data = block % PANEL * shape.n_units, block * blocks.shape[1]
    for unit in range(shape.n_dense):
        store(values, base + unit, load(blocks, data + unit))
    for feature in range(shape.n_embedded):
        for term in range(feature * shape.n_terms, (feature + 1) * shape.n_terms):
            unit, at = shape.n_dense + term, shape.embedding + 3 * term
            cos, _ = _wave(weights, at, load(blocks, data + feature))
            store(values, base + unit, weights[at + 2] * cos)

    for depth in range(len(layers)):
        unit, n_inputs, n_outputs, start = _layer(layers, depth)
        store(values, base + unit + n_inputs, broadcast(1))
        first, stride = unit + _tiled(n_inputs + 1), _tiled(n_outputs)
        _multiply(
            weights, start, 1, stride, values, base + unit, n_inputs + 1, base + first, n_outputs
        )
        if depth == 0 and shape.n_lookups:
            _look_up(network, blocks[block], base + first, False)
        if depth + 1 == len(layers):
            break
        rate = dropout[1 if depth else 0]
        for unit in range(first, first + n_outputs):
            value, slope = _activate(shape.activation, load(values, base + unit))
            if rate:
                bits = hashed(keys, block, (unit - first + (depth << 32)) * HASH_STEP)
                kept = where(bits >= rate * 2**24, 1 / (1 - rate), 0)
                value, slope = kept * value, kept * slope
            store(values, base + unit, value)
            store(slopes, unit, slope)


@inlined
def _backward(network: Network, blocks: np.ndarray, block: int) -> None:
    """Pass the outputs' deltas back to every hidden unit and cosine term, and to the lookups."""
    shape, layers, _, _, _, weights, _, deltas, slopes = network
    base = block % PANEL * shape.n_units
    for depth in range(len(layers) - 1, -1, -1):
        unit, n_inputs, n_outputs, start = _layer(layers, depth)
        first, stride = base + unit + _tiled(n_inputs + 1), _tiled(n_outputs)
        if depth == 0:
            if shape.n_lookups:
                _look_up(network, blocks[block], first, True)
            if not shape.n_embedded:
                break
            # The plain inputs need no delta.
            unit = shape.n_dense // TILE * TILE
            start, n_inputs = start + unit * stride, n_inputs - unit
        _multiply(weights, start, stride, 1, deltas, first, n_outputs, base + unit, n_inputs)
        if depth:
            for own in range(unit, unit + _tiled(n_inputs)):
                store(deltas, base + own, load(deltas, base + own) * load(slopes, own))


@inlined
def _add_gradient(network: Network, blocks: np.ndarray, first_block: int, n_blocks: int) -> None:
    shape, layers, _, gradient, _, weights, values, deltas, _ = network
    step = shape.n_units
    for depth in range(len(layers)):
        unit, n_inputs, n_outputs, start = _layer(layers, depth)
        first, stride = unit + _tiled(n_inputs + 1), _tiled(n_outputs)
        for i in range(0, n_inputs + 1, TILE):
            for j in range(0, n_outputs, TILE):
                at, source, target = start + i * stride + j, unit + i, first + j
                add_tile(gradient, at, stride, values, source, deltas, target, step, n_blocks)

    for term in range(shape.n_embedded * shape.n_terms):
        unit, at = shape.n_dense + term, shape.embedding + 3 * term
        by_frequency = by_phase = by_amplitude = broadcast(0)
        for block in range(n_blocks):
            x = load(blocks, (first_block + block) * blocks.shape[1] + term // shape.n_terms)
            cos, sin = _wave(weights, at, x)
            delta = load(deltas, block * shape.n_units + unit)
            by_frequency -= delta * sin * x
            by_phase -= delta * sin
            by_amplitude += delta * cos
        height = weights[at + 2]
        gradient[at] += 2 * math.pi * height * total(by_frequency)
        gradient[at + 1] += height * total(by_phase)
        gradient[at + 2] += total(by_amplitude)


@inner
def _multiply(
    weights: np.ndarray,
    start: int,
    row_step: int,
    step: int,
    units: np.ndarray,
    source: int,
    n_sources: int,
    target: int,
    n_targets: int,
) -> None:
    """units[target + i] = Σₖ weights[start + i row_step + k step] units[source + k], by tiles."""
    for i in range(0, n_targets, TILE):
        z0 = z1 = z2 = z3 = broadcast(0)
        at = start + i * row_step
        for k in range(source, source + n_sources):
            x = load(units, k)
            z0 += item(weights, at) * x
            z1 += item(weights, at + row_step) * x
            z2 += item(weights, at + 2 * row_step) * x
            z3 += item(weights, at + 3 * row_step) * x
            at += step
        store(units, target + i, z0)
        store(units, target + i + 1, z1)
        store(units, target + i + 2, z2)
        store(units, target + i + 3, z3)


@inlined
def _look_up(network: Network, block: np.ndarray, first: int, backwards: bool) -> None:
    """Add each row's levels' weights to the first layer's outputs, or pass its deltas back."""
    shape, layers, _, gradient, _, weights, values, deltas, _ = network
    n_outputs, first_unit = np.uintp(layers[0, 2]), np.uintp(first)
    for column in range(shape.n_dense, shape.n_dense + shape.n_lookups):
        # Unsigned indices spare numba its test for negative ones.
        for lane in range(np.uintp(WIDTH)):
            level = int(block[column, lane])
            at = np.uintp(shape.table + level * _tiled(layers[0, 2]))
            for j in range(n_outputs):
                if backwards:
                    gradient[at + j] += deltas[first_unit + j, lane]
                else:
                    values[first_unit + j, lane] += weights[at + j]


@inlined
def _wave(weights: np.ndarray, at: int, x: Lanes) -> tuple[Lanes, Lanes]:
    """cos and sin of 2π f x + φ, where f and φ are the two weights from `at` on."""
    return cos_sin(item(weights, at) * x + item(weights, at + 1) * (0.5 / math.pi))


@inlined
def _activate(activation: int, z: Lanes) -> tuple[Lanes, Lanes]:
    """φ(z) and φ′(z)."""
    if activation == _RELU:
        return at_least(z, 0), where(z > 0, 1, 0)
    if activation == _TANH:
        value = tanh(z)
        return value, 1 - value * value
    if activation == _RISING_SILU:
        z = at_least(z, SILU_TROUGH)
    s = sigmoid(z)
    slope = s * (1 - s)
    if activation == _SIGMOID:
        return s, slope
    return z * s, s + z * slope


@inlined
def _layer(layers: np.ndarray, depth: int) -> tuple[int, int, int, int]:
    return layers[depth, 0], layers[depth, 1], layers[depth, 2], layers[depth, 3]


@inlined
def _tiled(size: int) -> int:
    return (size + TILE - 1) // TILE * TILE
