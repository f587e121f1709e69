"""The head: from a network's outputs to a distribution. It knows nothing of what came before."""

import math
from dataclasses import dataclass
from typing import Annotated

import torch
from pydantic import Field
from torch import Tensor
from torch.nn import functional

from spqr.model.distribution import SplineMixture
from spqr.model.ensemble import Members
from spqr.model.warped import TAIL_INDEX, WarpedSplineMixture
from spqr.options import Options, Positive

# Few rows speak of the tails, so early stopping would come before they are learned. Training adds
# this many times the mean of the two sides' steps to both. Where the sides disagree, the cause is
# mostly skew, and a quick tail index would take that over from the spline.
TAIL_BOOST = 12.0


class Warp(Options):
    """Two more outputs (m, r), which give μ = m and s = min_scale + softplus(r).

    With `learn_tails` each member also has a weight t per side, for the tail index
    c₀ + (8 − c₀) exp t, where c₀ is `least_tail`.
    `end_logits` are added to the starting biases of the outermost basis functions, from each end.
    """

    min_scale: Positive = 1e-3
    lower: float | None = None
    upper: float | None = None
    learn_tails: bool = False
    least_tail: Annotated[float, Field(ge=1, lt=TAIL_INDEX)] = 1.0
    end_logits: tuple[float, ...] = ()


@dataclass(frozen=True)
class Head:
    """K logits give the spline's weights. With a `warp`, a location and a scale follow them."""

    n_knots: int
    warp: Warp | None = None

    @property
    def n_outputs(self) -> int:
        return self.n_knots + (2 if self.warp else 0)

    @property
    def n_tails(self) -> int:
        return 2 if self.warp and self.warp.learn_tails else 0

    @property
    def support(self) -> tuple[float, float]:
        if self.warp is None:
            return 0.0, 1.0
        lower, upper = self.warp.lower, self.warp.upper
        return -math.inf if lower is None else lower, math.inf if upper is None else upper

    def starting_offsets(self) -> Tensor:
        """What is added to the last layer's random biases, (n_outputs,)."""
        offsets = torch.zeros(self.n_outputs)
        for inwards, logit in enumerate(self.warp.end_logits if self.warp else ()):
            offsets[[inwards, self.n_knots - 1 - inwards]] += logit
        return offsets

    def tail_indices(self, raw_tails: Tensor | None) -> Tensor | None:
        """The left and right tail index, (S, 2), from their weights, if they are learned."""
        if raw_tails is None or self.warp is None:
            return None
        return self.warp.least_tail + (TAIL_INDEX - self.warp.least_tail) * raw_tails.exp()

    def __call__(self, outputs: Tensor, tails: Tensor | None = None) -> Members:
        """From outputs (S, n_outputs, n) and `tail_indices`, the members (S, n)."""
        if (warp := self.warp) is None:
            return SplineMixture(outputs.mT)
        logits, loc, raw_scale = outputs.split([self.n_knots, 1, 1], dim=1)
        scale = warp.min_scale + functional.softplus(raw_scale.squeeze(1))
        sides = None if tails is None else (tails[:, :1], tails[:, 1:])
        ends = warp.lower, warp.upper
        return WarpedSplineMixture(logits.mT, loc.squeeze(1), scale, *ends, tails=sides)
