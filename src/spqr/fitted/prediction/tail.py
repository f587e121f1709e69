"""The part of a mixture that lies above a point, to full relative precision however small it is."""

import torch
from torch import Tensor

from spqr.compiled.quantiles import mix
from spqr.model.ensemble import Members
from spqr.model.warped import TAIL_INDEX, WarpedSplineMixture


class Tail:
    """Z given Z > start, whose survival function is S(z) / S(start).

    S is the CDF of the mirrored members, so nothing is subtracted from one.

    Args:
        members: (S, n).
        start: (n,).

    Attributes:
        chance: S(start), (n,).
    """

    def __init__(self, members: Members, start: Tensor) -> None:
        self._members, self._mirrored, self._start = members, mix(members.mirrored()), start
        self._pivot = 0.0 if isinstance(members, WarpedSplineMixture) else 1.0
        self.chance = self._mirrored.cdf(self._pivot - start)

    @property
    def index(self) -> Tensor | float:
        """The c for which S falls as z⁻ᶜ in the end: that of the heaviest member."""
        members = self._members
        if not isinstance(members, WarpedSplineMixture) or members.upper is not None:
            return torch.inf
        if members.tails is None:
            return TAIL_INDEX
        return members.tails[1].expand(members.batch_shape).amin(0)

    def survival(self, z: Tensor) -> Tensor:
        """At z (…, n). It is zero for a row that cannot exceed its start."""
        return (self._mirrored.cdf(self._pivot - z) / self.chance).nan_to_num(0).clamp_max(1)

    def inverse_survival(self, share: Tensor) -> Tensor:
        """The z above which that share (…, n) lies."""
        z = self._pivot - self._mirrored.icdf(share * self.chance)
        return z.maximum(self._start)
