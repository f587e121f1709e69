import pytest
import torch

from spqr.training.average import RunningAverage
from spqr.training.members import clip_gradients
from spqr.training.optimizer import StackedAdam


@pytest.mark.parametrize("max_norm", [None, 0.5])
def test_each_member_follows_torch_adam_on_its_own_steps(max_norm):
    generator = torch.Generator().manual_seed(0)
    starts = [torch.randn(shape, generator=generator, dtype=float) for shape in [(2, 3, 4), (2, 5)]]
    stack = torch.nn.ParameterList(starts)
    alone = [[param[member].clone() for param in starts] for member in range(2)]
    ours, running = StackedAdam(stack, 2, lr=0.1), RunningAverage(stack, 2, 0.2)
    running.restart(stack)
    theirs = [torch.optim.Adam(params, lr=0.1) for params in alone]
    visited = [[], []]

    for step in range(12):
        active = [0] if step % 3 == 0 else [0, 1]
        for param in stack:
            param.grad = torch.randn(param.shape, generator=generator, dtype=float)
            param.grad[len(active) :] = 0
        for member in active:
            for param, stacked in zip(alone[member], stack, strict=True):
                param.grad = stacked.grad[member].clone()
            if max_norm:
                torch.nn.utils.clip_grad_norm_(alone[member], max_norm)
            theirs[member].step()
            visited[member].append(alone[member][1].clone())
        if max_norm:
            clip_gradients(stack, 2, max_norm)
        ours.step()
        running.update(stack)

    for member in range(2):
        torch.testing.assert_close([param[member] for param in stack], alone[member])
        decay = 0.8 ** torch.arange(len(visited[member]), dtype=float).flip(0)
        average = decay @ torch.stack(visited[member]) / decay.sum()
        torch.testing.assert_close(running.model[1][member], average)
