"""A user's own network in place of the built-in layers: a copy for each member, under the head."""

import copy
import hashlib
import inspect
import math
import re
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, Literal, NamedTuple, Self

import torch
from torch import Tensor, nn

from spqr.errors import InputError
from spqr.options import Options

# A module, or a function of the number of inputs that makes one.
Maker = nn.Module | Callable[[int], nn.Module]

_ROWS_AT_ONCE = 512
_DTYPES = {"int": torch.long, "bool": torch.bool}


class Array(NamedTuple):
    """What every row holds in one column. It has no `name` if X itself has more axes."""

    name: str | None
    shape: tuple[int, ...]
    values: Literal["float", "int", "bool"]

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Feed(Options):
    """How flat rows reach a backbone: `width` encoded inputs, and then the values of each array."""

    width: int
    arrays: tuple[Array, ...] = ()

    @property
    def n_inputs(self) -> int:
        """What a function that makes the backbone is told."""
        return self.width + sum(array.size for array in self.arrays if array.name is None)

    def __call__(self, backbone: nn.Module, rows: Tensor) -> Tensor:
        """`backbone(x, name=array, …)`, as (n, d). x may have another name, if it is required."""
        weights = (param for param in backbone.parameters() if param.is_floating_point())
        dtype = next((param.dtype for param in weights), torch.float32)
        x, *parts = rows.split([self.width, *(array.size for array in self.arrays)], dim=1)
        arrays: dict[Any, Tensor] = {
            array.name: part.reshape(-1, *array.shape).to(_DTYPES.get(array.values, dtype))
            for array, part in zip(self.arrays, parts, strict=True)
        }
        if not arrays:
            return backbone(x.to(dtype))
        parameters = inspect.signature(backbone.forward).parameters
        if not self.width and len(arrays) == 1 and not arrays.keys() & parameters.keys():
            return backbone(*arrays.values())
        places = [
            name
            for name, each in parameters.items()
            if each.kind is each.POSITIONAL_OR_KEYWORD
            and name not in arrays
            and (name == "x" or each.default is each.empty)
        ]
        if self.width and not places:
            raise TypeError("forward has no parameter x for the other columns")
        return backbone(**dict.fromkeys(places[:1], x.to(dtype)), **arrays)

    def made_up_rows(self) -> Tensor:
        """Three rows from 0 to 1, the same on any machine."""
        size = self.width + sum(array.size for array in self.arrays)
        rows = torch.arange(1.0, 3 * size + 1, dtype=torch.float64).view(3, size) * 0.618034 % 1
        is_whole = torch.tensor([False, *(array.values != "float" for array in self.arrays)])
        counts = torch.tensor([self.width, *(array.size for array in self.arrays)])
        return rows.round().where(is_whole.repeat_interleave(counts), rows)

    def describe(self) -> str:
        table = [f"the encoded columns, (n, {self.width})"] * bool(self.width)
        arrays = (
            f"{array.name or 'X'}, ({', '.join(map(str, ['n', *array.shape]))}) of {array.values}"
            for array in self.arrays
        )
        return "; ".join([*table, *arrays])


class Backbones(nn.Module):
    """Member s runs `copies[s]`. Several draws of a posterior may have one and the same.

    Shapes: (n, p), or (S, n, p) to give each member its own rows → (S, n, d).
    """

    def __init__(self, copies: Sequence[nn.Module], feed: Feed) -> None:
        super().__init__()
        self.copies, self.feed = nn.ModuleList(copies), feed

    @classmethod
    def made(cls, maker: Maker, feed: Feed, members: int, seed: int, rows: Tensor) -> Self:
        """Ready to train, and tried on these rows. The maker itself is left as it is."""
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            count = 1 if isinstance(maker, nn.Module) else members
            made = [_tried(_trainable(maker, feed), feed, rows) for _ in range(count)]
        siblings = (_sibling(made[0], made[0].state_dict()) for _ in range(members - count))
        return cls([*made, *siblings], feed)

    @classmethod
    def restored(
        cls,
        maker: Maker,
        feed: Feed,
        states: Sequence[Mapping[str, Tensor]],
        outputs: Tensor | None,
    ) -> Self:
        """With a state dict for each copy. It must give any `outputs` that those gave before."""
        with torch.random.fork_rng(devices=[]):
            first = _trainable(maker, feed)
        try:
            first.load_state_dict(states[0])
        except RuntimeError as error:
            reason = textwrap.shorten(str(error), 300)
            raise InputError(f"The backbone is not like this model's. {reason}") from None
        backbones = cls([first, *(_sibling(first, state) for state in states[1:])], feed)
        if outputs is not None and not _agree(backbones.outputs(), outputs):
            raise InputError(
                "The backbone has the weights of this model's, but computes something else. Make "
                "it exactly as for the model's fit."
            )
        return backbones

    @property
    def name(self) -> str:
        return type(self.copies[0]).__name__

    def n_outputs(self, rows: Tensor) -> int:
        with _evaluating(self):
            return self(rows).shape[-1]

    def outputs(self) -> Tensor | None:
        """For some made-up rows; None if it does not take those, or answers at random."""
        with suppress(Exception), _evaluating(self):
            first, again = (self(self.feed.made_up_rows()) for _ in range(2))
            return first if _agree(first, again) else None
        return None

    def forward(self, x: Tensor) -> Tensor:
        if x.ndim == 3:
            return torch.stack([self._run(*pair) for pair in zip(self.copies, x, strict=True)])
        outputs = {each: self._run(each, x) for each in dict.fromkeys(self.copies)}
        return torch.stack([outputs[each] for each in self.copies])

    def without_padding(self, x: Tensor, keys: Tensor, width: int) -> Tensor:
        """`forward`, with zeros for the padding that ends a batch. Batch norm must not see it."""
        x, keys = x.expand(len(self.copies), -1, -1), keys.expand(len(self.copies), -1)
        outputs = x.new_zeros(*keys.shape, width)
        for member, n_real in enumerate((keys > 0).sum(1).tolist()):
            if n_real:
                rows = slice(max(n_real, 2))  # One row has no variance.
                outputs[member, rows] = self.feed(self.copies[member], x[member, rows])
        return outputs

    def of_members(self, members: Sequence[int]) -> "Backbones":
        """Of a fitted stack."""
        return Backbones([self.copies[member] for member in members], self.feed).eval()

    def identity(self) -> str:
        """Of what a checkpoint does not bring back: the first copy's form, and what is frozen."""
        backbone = self.copies[0]
        digest = hashlib.sha256(re.sub("0x[0-9a-f]+", "", repr(backbone)).encode())
        for name, param in backbone.named_parameters():
            digest.update(f"{name} {param.shape}".encode())
            digest.update(b"" if param.requires_grad else param.numpy().tobytes())
        return f"{self.name} {digest.hexdigest()}"

    def _run(self, backbone: nn.Module, rows: Tensor) -> Tensor:
        return torch.cat([self.feed(backbone, piece) for piece in rows.split(_ROWS_AT_ONCE)])


def _trainable(maker: Maker, feed: Feed) -> nn.Module:
    """A float32 copy on the CPU. Its frozen parts do not learn their batches' statistics either."""
    try:
        module = copy.deepcopy(maker if isinstance(maker, nn.Module) else maker(feed.n_inputs))
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"The backbone could not be made or copied: {error}. Give a module that deepcopy "
            "takes, or a function of one argument, the number of inputs."
        ) from error
    if not isinstance(module, nn.Module) or isinstance(module, torch.jit.ScriptModule):
        kind = type(module).__name__
        raise InputError(
            f"backbone must make a torch module, and no scripted one, but made {kind}."
        )
    module = module.to("cpu", torch.float32)
    if not module.training:  # As pretrained models are loaded.
        module.train()
    for part in module.modules():
        if (params := list(part.parameters())) and not any(p.requires_grad for p in params):
            part.eval()
        for name, buffer in part.named_buffers(recurse=False):
            part.register_buffer(name, buffer, persistent=True)  # It may have been drawn at random.
    return module


@contextmanager
def _evaluating(module: nn.Module) -> Iterator[None]:
    modes = {part: part.training for part in module.modules()}
    module.eval()
    try:
        with torch.no_grad():
            yield
    finally:
        for part, mode in modes.items():
            part.training = mode


def _agree(found: Tensor | None, expected: Tensor) -> bool:
    """To the rounding of another processor."""
    if found is None or found.shape != expected.shape:
        return False
    size = float(expected.nan_to_num(0, 0, 0).abs().max())
    return torch.allclose(found, expected, rtol=0, atol=1e-3 * size, equal_nan=True)


def _sibling(backbone: nn.Module, state: Mapping[str, Tensor]) -> nn.Module:
    """A copy with this state, which shares the frozen weights that it has in common."""
    shared = {
        id(param): param
        for name, param in backbone.named_parameters()
        if not param.requires_grad and torch.equal(param, state[name])
    }
    sibling = copy.deepcopy(backbone, shared)
    sibling.load_state_dict(state)
    return sibling


def _tried(backbone: nn.Module, feed: Feed, rows: Tensor) -> nn.Module:
    """Once it has run, so that lazy layers have their sizes and a fault has a clear message."""
    try:
        with _evaluating(backbone):
            output = feed(backbone, rows)
    except Exception as error:
        raise InputError(
            f"The backbone failed on its inputs: {type(error).__name__}: {error}. It is given "
            f"{feed.describe()}. A column of arrays reaches forward under the column's name."
        ) from error
    if not (isinstance(output, Tensor) and output.ndim == 2 and len(output) == len(rows)):
        found = tuple(output.shape) if isinstance(output, Tensor) else type(output).__name__
        raise InputError(
            f"The backbone must return one tensor (n, d), but for {len(rows)} rows it returned "
            f"{found}. Pool or flatten its output in a module of your own."
        )
    if others := [k for k, v in backbone.state_dict().items() if not isinstance(v, Tensor)]:
        raise InputError(
            f"A model file holds only tensors, but the backbone's {others[0]} is none."
        )
    return backbone
