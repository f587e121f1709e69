"""Compiled NUTS and HMC trajectories: the algorithms of Pyro's kernels, without its overhead.

Momenta are whitened. With the inverse mass matrix RᵀR, the kinetic energy is ½ r·r, the velocity
is Rᵀr and the force is −R ∇U. A point in phase space is an array with these three rows.
"""

import math
from typing import NamedTuple

import numpy as np

from spqr.compiled.jit import entry_point, inner, summing
from spqr.compiled.layout import Network
from spqr.compiled.network import log_likelihood
from spqr.compiled.noncentred import Scaling, centre, pull_back

_POSITION, _MOMENTUM, _GRADIENT = range(3)
_DIVERGENT_ENERGY = 1000.0


class Problem(NamedTuple):
    """What the compiled potential reads, and its working memory.

    Attributes:
        blocks, keys: the data, as `log_likelihood` takes it. There is no dropout to use the keys.
        slots: the place of each weight in the network, (d,).
        precision: of each coordinate's normal prior.
        hyperprior: of the G variances that move, as `Variances` has it, (4, G).
        scaling, z: for their part, and room for Z. If there are none, `z` is the weights.
        halted: one flag. Once it is set the potential is NaN, which ends any trajectory.
    """

    network: Network
    blocks: np.ndarray
    keys: np.ndarray
    slots: np.ndarray
    precision: np.ndarray
    hyperprior: np.ndarray
    scaling: Scaling
    z: np.ndarray
    halted: np.ndarray


class MetricRoot(NamedTuple):
    """R and its transpose, each (d, d); or for a diagonal R its diagonal twice, each (1, d)."""

    root: np.ndarray
    transposed: np.ndarray


@entry_point
def energy_and_gradient(problem: Problem, weights: np.ndarray, gradient: np.ndarray) -> float:
    """U, as `potential` defines it. It writes ∇U to `gradient`."""
    return _potential(problem, weights, gradient)


@entry_point
def hmc(
    problem: Problem,
    metric: MetricRoot,
    weights: np.ndarray,
    momentum: np.ndarray,
    step: float,
    n_steps: int,
    rng: np.random.Generator,
) -> tuple[float, float, int, bool]:
    """Move `weights` in place, by leapfrog steps and a Metropolis test.

    Returns:
        The new potential energy, the acceptance probability, the steps taken, and whether the
        trajectory diverged.
    """
    point, spare = np.empty((3, len(weights))), np.empty(len(weights))
    _copy(weights, point[_POSITION])
    _copy(momentum, point[_MOMENTUM])
    current = proposed = _leapfrog(problem, metric, point, 0.0, spare)
    start = _energy(current, point)
    taken = 0
    while taken < n_steps and proposed < math.inf:
        proposed = _leapfrog(problem, metric, point, step, spare)
        taken += 1
    error = _energy(proposed, point) - start
    accept = math.exp(-error) if error > 0 else 1.0
    if rng.random() < accept:
        current = proposed
        _copy(point[_POSITION], weights)
    return current, accept, taken, error > _DIVERGENT_ENERGY


@entry_point
def nuts(
    problem: Problem,
    metric: MetricRoot,
    weights: np.ndarray,
    momentum: np.ndarray,
    step: float,
    max_depth: int,
    rng: np.random.Generator,
) -> tuple[float, float, int, bool]:
    """Move `weights` in place by multinomial NUTS (Betancourt, 2017). It returns as `hmc` does.

    The trajectory doubles by a subtree at either end. A subtree is built leaf by leaf, and keeps
    the first momentum and the momentum sum of its one unfinished part of each size.
    """
    d = len(weights)
    ends, parts = np.empty((2, 3, d)), np.empty((max_depth, 2, d))
    momentum_sum, candidate, spare = np.empty(d), np.empty(d), np.empty(d)
    _copy(weights, ends[0, _POSITION])
    _copy(momentum, ends[0, _MOMENTUM])
    _copy(momentum, momentum_sum)
    current = proposed = _leapfrog(problem, metric, ends[0], 0.0, spare)
    for row in range(3):
        _copy(ends[0, row], ends[1, row])
    start = _energy(current, ends[0])
    log_weight, accept_sum, taken = 0.0, 0.0, 0

    for depth in range(max_depth):
        forward = rng.random() < 0.5
        point = ends[1 if forward else 0]
        subtree_log_weight = -math.inf
        for leaf in range(1 << depth):
            energy = _leapfrog(problem, metric, point, step if forward else -step, spare)
            error = _energy(energy, point) - start
            accept_sum += math.exp(-error) if error > 0 else 1.0
            taken += 1
            diverged = not error <= _DIVERGENT_ENERGY
            if diverged or _completes_a_turn(parts, leaf, point[_MOMENTUM]):
                return current, accept_sum / taken, taken, diverged
            subtree_log_weight = np.logaddexp(subtree_log_weight, -error)
            if rng.random() < math.exp(-error - subtree_log_weight):
                proposed = energy
                _copy(point[_POSITION], candidate)

        if rng.random() < math.exp(subtree_log_weight - log_weight):
            current = proposed
            _copy(candidate, weights)
        log_weight = np.logaddexp(log_weight, subtree_log_weight)
        _add(parts[0, 1], 1.0, momentum_sum)
        if _is_turning(ends[0, _MOMENTUM], ends[1, _MOMENTUM], momentum_sum):
            break
    return current, accept_sum / taken, taken, False


@inner
def _completes_a_turn(parts: np.ndarray, leaf: int, momentum: np.ndarray) -> bool:
    """Push a leaf on the stack `parts`, and merge equal parts as a binary counter carries."""
    top, bits = 0, leaf
    while bits:
        top, bits = top + (bits & 1), bits >> 1
    _copy(momentum, parts[top, 0])
    _copy(momentum, parts[top, 1])
    while leaf & 1:
        top, leaf = top - 1, leaf >> 1
        _add(parts[top + 1, 1], 1.0, parts[top, 1])
        if _is_turning(parts[top, 0], momentum, parts[top, 1]):
            return True
    return False


@summing
def _is_turning(left: np.ndarray, right: np.ndarray, momentum_sum: np.ndarray) -> bool:
    left_angle = right_angle = 0.0
    for j in range(len(left)):
        span = momentum_sum[j] - (left[j] + right[j]) / 2
        left_angle += left[j] * span
        right_angle += right[j] * span
    return left_angle <= 0 or right_angle <= 0


@inner
def _leapfrog(
    problem: Problem, metric: MetricRoot, point: np.ndarray, step: float, spare: np.ndarray
) -> float:
    """Advance `point`, and return its potential energy. A step of zero fills in its gradient."""
    position, momentum, gradient = point[_POSITION], point[_MOMENTUM], point[_GRADIENT]
    if step:
        _add(gradient, -step / 2, momentum)
        _add_product(momentum, metric.root, step, position)
    energy = _potential(problem, position, spare)
    for j in range(len(gradient)):
        gradient[j] = 0.0
    _add_product(spare, metric.transposed, 1.0, gradient)
    _add(gradient, -step / 2, momentum)
    return energy


@inner
def _potential(problem: Problem, position: np.ndarray, gradient: np.ndarray) -> float:
    if problem.halted[0]:
        return np.nan
    network, slots, hyperprior = problem.network, problem.slots, problem.hyperprior
    d, energy, by_log = len(slots), 0.0, network.gradient[len(problem.scaling.mean) :]
    for j in range(len(network.gradient)):
        network.gradient[j] = 0
    for j in range(d):
        problem.z[slots[j]] = position[j]
    for g in range(hyperprior.shape[1]):
        shape, rate = hyperprior[0, g], hyperprior[1, g]
        taper, knee = hyperprior[2, g], hyperprior[3, g]
        variance = math.exp(position[d + g])
        problem.scaling.roots[g] = math.sqrt(variance)
        energy += shape * position[d + g] + rate / variance + taper * math.log1p(variance / knee)
        gradient[d + g] = shape - rate / variance + taper * variance / (knee + variance)

    centre(problem.scaling, problem.z, network.weights)
    energy -= log_likelihood(network, problem.blocks, problem.keys)
    pull_back(problem.scaling, problem.z, network.gradient, by_log)
    for g in range(hyperprior.shape[1]):
        gradient[d + g] -= by_log[g]
    for j in range(d):
        gradient[j] = -network.gradient[slots[j]]
    return energy + _add_normal_prior(problem.precision, position, gradient)


@summing
def _add_normal_prior(precision: np.ndarray, position: np.ndarray, gradient: np.ndarray) -> float:
    energy = 0.0
    for j in range(len(position)):
        gradient[j] += precision[j] * position[j]
        energy += precision[j] * position[j] * position[j] / 2
    return energy


@summing
def _energy(potential_energy: float, point: np.ndarray) -> float:
    """The Hamiltonian, or +∞ where it is not a finite number."""
    energy = potential_energy
    for j in range(point.shape[1]):
        energy += point[_MOMENTUM, j] * point[_MOMENTUM, j] / 2
    return energy if math.isfinite(energy) else math.inf


@inner
def _add_product(vector: np.ndarray, matrix: np.ndarray, factor: float, out: np.ndarray) -> None:
    """out += factor × vectorᵀ matrix, where a matrix of one row stands for a diagonal."""
    if len(matrix) == 1:
        for j in range(len(out)):
            out[j] += factor * vector[j] * matrix[0, j]
    else:
        for i in range(len(vector)):
            _add(matrix[i], factor * vector[i], out)


@inner
def _add(vector: np.ndarray, factor: float, out: np.ndarray) -> None:
    for j in range(len(out)):
        out[j] += factor * vector[j]


@inner
def _copy(vector: np.ndarray, out: np.ndarray) -> None:
    for j in range(len(out)):
        out[j] = vector[j]
