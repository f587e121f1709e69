"""Hierarchical priors: every weight is normal, and its variance a product of unknown ones.

Column j = 0 of a layer is its bias, and column j ≥ 1 the weights from input j. A kind of prior is a
subclass of `Variances`, which says who shares a variance. The density, for MAP and VI, and the
Gibbs step, for MCMC, follow from that.
"""

import math
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn

from spqr.model.layout import layer_shapes
from spqr.model.network import Architecture
from spqr.options import PriorOptions

Family = Literal["feature", "component", "wave"]
# The index of a variance that is fixed at one.
ONE = -1


class Prior(PriorOptions):
    """Which weights share a variance, Wᵢⱼ ~ N(0, σ² λⱼ²), and what that variance's prior is.

    | kind      | first layer        | later layers                     | σ                  |
    |-----------|--------------------|----------------------------------|--------------------|
    | gp        | one λ²             | one λ², rate `b_lambda / inputs` | 1                  |
    | ard       | one λ² per input   | as gp                            | 1                  |
    | gsm       | one λ² per input   | one λ² per input                 | one per layer      |
    | half_t    | one λ per feature  | one λ                            | in the first layer |
    | horseshoe | one λ per feature  | one λ                            | in the first layer |

    The first three are the paper's. Their variances are inverse-gamma, with the shapes and rates
    given here, and each layer's biases share a λ² of their own. For the others see `HalfT`.
    """

    # The family and size of each run of inputs that stand for one thing. By default each is alone.
    groups: tuple[tuple[Family, int], ...] = Field(default=(), repr=False)

    def __init__(self, /, **values: Any) -> None:
        super().__init__(**values)
        self._warn_of_unused_options()

    @property
    def _form(self) -> type["Variances"]:
        """The class of this kind, whose traits say what it needs."""
        return _KINDS[self.kind]

    def _grouping(self, groups: Sequence[tuple[Family, int]]) -> "Prior":
        """The paper's priors know no groups, and their runs keep their identity."""
        is_used = self._form.groups_inputs
        return self.model_copy(update={"groups": tuple(groups)}) if is_used else self

    def _variances(self, network: Architecture | Sequence[tuple[int, int]]) -> "Variances":
        """This prior over a network, or over layers shaped (outputs, inputs + 1)."""
        if isinstance(network, Architecture):
            return self._form(self, layer_shapes(network), network)
        return self._form(self, network, None)

    @classmethod
    def pick(cls, settings: Mapping[str, Any], **defaults: Any) -> Self:
        """Without a warning. A fit picks its prior many times, and warns once itself."""
        return cls().model_copy(update=dict(PriorOptions.pick(settings, **defaults)))

    def _warn_of_unused_options(self) -> None:
        changed = self.model_dump(exclude_defaults=True, exclude={"kind", "groups"})
        for name in sorted(changed.keys() - self._form.options):
            users = " or ".join(repr(k) for k, form in _KINDS.items() if name in form.options)
            message = f"{name} has no effect under the prior {self.kind!r}. It is for {users}."
            warnings.warn(message, stacklevel=3)


class Hyperprior(NamedTuple):
    """Of a variance: p(v) ∝ v^−(shape + 1) exp(−rate / v) (1 + v / knee)^−taper.

    Without a taper it is inverse-gamma.
    """

    shape: float
    rate: float
    taper: float = 0.0
    knee: float = 1.0

    @classmethod
    def half_t(cls, degrees: float) -> "Hyperprior":
        """√v is a standard half-t. The rate only keeps it from falling far below 10⁻⁴."""
        return cls(-0.5, 1e-8, (degrees + 1) / 2, degrees)


class Cell(NamedTuple):
    """Weights whose standard deviation is unit √(v[local] v[shared])."""

    local: int = ONE
    shared: int = ONE
    unit: float = 1.0


class Variances(nn.Module):
    """The G free variances of a network, and which weights use them.

    A layer's rows fall into bands, mostly one, and each column of a band is a `Cell`. The C cells
    are numbered band after band. The last has the tail indices, which are standard normal.

    Attributes:
        hyperprior: the fields of each variance's `Hyperprior`, (4, G).
        factors, units: each cell's two variances and its unit, (2, C) and (C,).
        bands: per layer, the band of each row.
        output_mean: the prior mean of the last layer's biases. All other weights have mean zero.
        cells, mean: the cell and the mean of each weight in the flat layout, (d,).
        is_centred: whether a Hamiltonian move holds the variances still.
        options: those of `PriorOptions` that it reads.
        groups_inputs: whether a feature's inputs share one scale.
        is_sparse: whether it switches most features off.
    """

    hyperprior: Tensor
    factors: Tensor
    units: Tensor
    output_mean: Tensor
    is_centred = True
    options: ClassVar[tuple[str, ...]] = ()
    groups_inputs = False
    is_sparse = False

    def __init__(
        self, prior: Prior, shapes: Sequence[tuple[int, int]], design: Architecture | None
    ) -> None:
        super().__init__()
        self._prior, self._shapes, self._design = prior, shapes, design
        self._hyperpriors: list[Hyperprior] = []
        self.bands = [np.zeros(outputs, int) for outputs, _ in shapes]
        self._output_mean = np.zeros(shapes[-1][0])
        layers = self._lay_out()
        self._cells_per_layer = [len(cells) for cells in layers]
        local, shared, units = zip(
            *(cell for cells in layers for cell in cells), Cell(), strict=True
        )
        buffers = {
            "hyperprior": np.array(self._hyperpriors, float).T,
            "factors": np.array([local, shared]) % (len(self) + 1),
            "units": np.array(units),
            "output_mean": self._output_mean,
        }
        for name, values in buffers.items():
            self.register_buffer(name, torch.tensor(values), persistent=False)

        starts = np.cumsum([0, *self._cells_per_layer])
        tails = np.full(design.n_tails if design else 0, starts[-1])
        by_layer = [
            (start + bands[:, None] * columns + np.arange(columns)).ravel()
            for start, bands, (_, columns) in zip(starts, self.bands, shapes, strict=False)
        ]
        self.cells = np.concatenate([*by_layer, tails])
        self.mean = np.zeros(len(self.cells))
        last_layer = self.mean[: len(self.cells) - len(tails)][-len(by_layer[-1]) :]
        last_layer.reshape(shapes[-1])[:, 0] = self._output_mean

    def __len__(self) -> int:
        return len(self._hyperpriors)

    @property
    def of_inputs(self) -> Tensor:
        """The index of each input's own variance."""
        return self.factors[0, 1 : self._shapes[0][1]]

    def scales(self, log_variance: Tensor) -> Tensor:
        """Each cell's standard deviation: (…, G) → (…, C)."""
        padded = nn.functional.pad(log_variance, (0, 1))
        return self.units * (padded[..., self.factors].sum(-2) / 2).exp()

    def by_layer(self, scales: Tensor) -> list[Tensor]:
        """(…, C) → per layer (…, bands, inputs + 1)."""
        layers = scales[..., :-1].split(self._cells_per_layer, dim=-1)
        pairs = zip(layers, self._shapes, strict=True)
        return [layer.unflatten(-1, (-1, columns)) for layer, (_, columns) in pairs]

    def penalty(self, log_variance: Tensor, jacobian: bool = False) -> Tensor:
        """−log p(v) + constant, or with the `jacobian` that of log v: (…, G) → (…,)."""
        shape, rate, taper, knee = self.hyperprior
        tapering = taper * nn.functional.softplus(log_variance - knee.log())
        power = shape if jacobian else shape + 1
        return (power * log_variance + rate * (-log_variance).exp() + tapering).sum(-1)

    def of_cells(self, variances: np.ndarray) -> np.ndarray:
        """Each cell's variance: (…, G) → (…, C)."""
        _, (local, shared), units = self._arrays
        padded = np.concatenate([variances, np.ones((*variances.shape[:-1], 1))], axis=-1)
        return padded.take(local, -1) * padded.take(shared, -1) * units**2

    def draw(
        self, weights: np.ndarray, variances: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """The Gibbs step: new local and then new shared variances, (G,), given the weights, (d,).

        v | rest ~ InverseGamma(shape + taper + m / 2, rate + r + ½ Σⱼ (Wⱼ − meanⱼ)² / cⱼ), over the
        m weights that use v, where cⱼ is the rest of weight j's variance. A taper is a mixture
        over r ~ Gamma(taper, 1 / v + 1 / knee), as in Makalic and Schmidt (2016).
        """
        (shape, rate, taper, knee), factors, _ = self._arrays
        if taper.any():
            rate = rate + rng.standard_gamma(taper) / (1 / variances + 1 / knee)
        variances, squares = variances.copy(), (weights - self.mean) ** 2
        for factor in factors.take(self.cells, -1):
            counts = np.bincount(factor)
            (drawn,) = counts[: len(self)].nonzero()
            variances[drawn] = 1.0
            total = np.bincount(factor, squares / self.of_cells(variances)[self.cells])
            gamma = rng.standard_gamma(shape[drawn] + taper[drawn] + counts[drawn] / 2)
            variances[drawn] = (rate[drawn] + total[drawn] / 2) / gamma
        return variances

    @cached_property
    def _arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Reading a module's buffers would take half of a small network's Gibbs step."""
        return self.hyperprior.numpy(), self.factors.numpy(), self.units.numpy()

    def _new(self, hyperprior: Hyperprior) -> int:
        """The index of one more variance. Their order is stored in checkpoints."""
        self._hyperpriors.append(hyperprior)
        return len(self) - 1

    def _lay_out(self) -> list[list[Cell]]:
        """Make the variances, and return each layer's cells."""
        raise NotImplementedError


class GaussianProcess(Variances):
    """Neal's (1996) prior, under which a wide network tends to a Gaussian process."""

    options: ClassVar[tuple[str, ...]] = "a_lambda", "b_lambda"

    def _lay_out(self) -> list[list[Cell]]:
        layers, shape, rate = [], self._prior.a_lambda, self._prior.b_lambda
        for depth, (_, columns) in enumerate(self._shapes):
            n_own = columns if self._is_per_input(depth) else 1
            cells = [Cell(self._new(Hyperprior(shape, rate))) for _ in range(n_own)]
            if others := columns - n_own:
                common = self._new(Hyperprior(shape, rate / others if depth else rate))
                cells += [Cell(common)] * others
            layers.append(cells)
        return layers

    def _is_per_input(self, depth: int) -> bool:
        return False


class AutomaticRelevance(GaussianProcess):
    """Each input has a scale, which shrinks if the input is of no use."""

    def _is_per_input(self, depth: int) -> bool:
        return depth == 0


class GaussianScaleMixture(GaussianProcess):
    """Each input and each hidden unit has a scale, times one for its layer."""

    options = (*GaussianProcess.options, "a_sigma", "b_sigma")

    def _lay_out(self) -> list[list[Cell]]:
        layers, overall = super()._lay_out(), Hyperprior(self._prior.a_sigma, self._prior.b_sigma)
        pairs = zip(layers, [self._new(overall) for _ in layers], strict=True)
        return [[Cell(cell.local, shared) for cell in cells] for cells, shared in pairs]

    def _is_per_input(self, depth: int) -> bool:
        return True


class HalfT(Variances):
    """A weakly informative prior: every scale is a half-t variable, times a unit.

    In the first layer each group of inputs has a λ, and each family of groups a σ. A later layer
    has one λ. The outputs have one each for the shape, the location and the scale, since features
    move a distribution far more often than they change its form. The units keep every layer's
    values near one, however many inputs it has.
    """

    is_centred = False
    groups_inputs = True
    # Of the first layer's scales, and of the others.
    _degrees = 10.0, 10.0

    def _lay_out(self) -> list[list[Cell]]:
        warp = self._design and self._design.warp
        # The paper's model needs larger weights: its inputs span [0, 1], and its logits do it all.
        reach = 1.0 if warp else 3.0
        layers = [[Cell(unit=reach), *self._first_layer(reach)]]
        layers += [self._band(Cell(unit=reach), 1.5 * reach, n - 1) for _, n in self._shapes[1:]]
        if warp and len(layers) > 1:
            # The last layer's own variance goes to the location.
            inputs, location = self._shapes[-1][1] - 1, layers[-1][-1].local
            layers[-1] = [
                *self._band(Cell(self._new(Hyperprior.half_t(self._degrees[1]))), 0.15, inputs),
                *[Cell(), *[Cell(location, unit=2 / math.sqrt(inputs))] * inputs],
                *self._band(Cell(unit=2.0), 0.3, inputs),
            ]
            self.bands[-1][-2:] = 1, 2
        for inwards, logit in enumerate(warp.end_logits if warp else ()):
            self._output_mean[[inwards, -3 - inwards]] += logit
        return layers

    def _first_layer(self, reach: float) -> list[Cell]:
        groups, hyperprior = list(self._prior.groups), Hyperprior.half_t(self._degrees[0])
        design, columns = self._design, self._shapes[0][1]
        n_plain = design.n_features if design else columns - 1
        groups += [("feature", 1)] * (n_plain - sum(size for _, size in groups))
        groups += [("wave", design.embedding)] * design.embedded_features if design else []
        counts = Counter(family for family, _ in groups)
        shared = {family: self._new(hyperprior) for family in counts}
        cells = []
        for family, size in groups:
            unit = reach * _FAMILY_UNITS[family] / math.sqrt(counts[family])
            cells += [Cell(self._new(hyperprior), shared[family], unit)] * size
        return cells

    def _band(self, bias: Cell, unit: float, inputs: int) -> list[Cell]:
        variance = self._new(Hyperprior.half_t(self._degrees[1]))
        return [bias, *[Cell(variance, unit=unit / math.sqrt(inputs))] * inputs]


class Horseshoe(HalfT):
    """Half-Cauchy scales of the features (Carvalho, Polson and Scott, 2010), so that few matter."""

    is_sparse = True
    _degrees = 1.0, 10.0


_FAMILY_UNITS = {"feature": 0.6, "component": 0.3, "wave": 0.3}
_KINDS = {
    "gp": GaussianProcess,
    "ard": AutomaticRelevance,
    "gsm": GaussianScaleMixture,
    "half_t": HalfT,
    "horseshoe": Horseshoe,
}
