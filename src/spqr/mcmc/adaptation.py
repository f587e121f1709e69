"""The state of the warm-up adaptation as tensors and numbers, which load without pickle."""

from typing import Any

import torch

from spqr.mcmc.transitions import Transition


def adaptation_state(kernel: Transition) -> dict[str, Any]:
    return {
        "iteration": kernel._t,
        "step_size": kernel.step_size,
        "window": kernel._adapter._current_window,
        "inverse_mass": kernel.inverse_mass_matrix,
        "diagonal": [torch.from_numpy(estimate) for estimate in kernel.diagonal.estimates],
        "estimators": [vars(estimator) for estimator in _estimators(kernel)],
    }


def restore_adaptation(kernel: Transition, state: dict[str, Any]) -> None:
    """Continue from `state`, in a kernel that was set up with the same options."""
    kernel._t = state["iteration"]
    kernel._adapter.step_size = state["step_size"]
    kernel._adapter._current_window = state["window"]
    # This resets Pyro's covariance estimator, so it comes before that is restored.
    kernel.mass_matrix_adapter.inverse_mass_matrix = state["inverse_mass"]
    kernel.diagonal.estimates = [estimate.cpu().numpy() for estimate in state["diagonal"]]
    for estimator, values in zip(_estimators(kernel), state["estimators"], strict=True):
        vars(estimator).update(values)


def _estimators(kernel: Transition) -> list[Any]:
    """The dual averaging of the step size, and the running (co)variances."""
    adapter = kernel._adapter
    step_size = [adapter._step_size_adapt_scheme] if adapter.adapt_step_size else []
    dense = kernel.mass_matrix_adapter._adapt_scheme.values()
    return [*step_size, *kernel.diagonal.estimators, *dense]
