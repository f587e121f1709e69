"""The state of Pyro's warm-up adaptation as tensors and numbers, which load without pickle."""

from typing import Any

from pyro.infer import HMC


def adaptation_state(kernel: HMC) -> dict[str, Any]:
    adapter, metric = kernel._adapter, kernel.mass_matrix_adapter
    return {
        "iteration": kernel._t,
        "step_size": adapter.step_size,
        "window": adapter._current_window,
        "inverse_mass": list(metric.inverse_mass_matrix.values()),
        "estimators": [dict(vars(estimator)) for estimator in _estimators(kernel)],
    }


def restore_adaptation(kernel: HMC, state: dict[str, Any]) -> None:
    """Continue from `state`, in a kernel that was set up with the same options."""
    adapter, metric = kernel._adapter, kernel.mass_matrix_adapter
    kernel._t = state["iteration"]
    adapter.step_size, adapter._current_window = state["step_size"], state["window"]
    # This resets the covariance estimator, so it comes first.
    metric.inverse_mass_matrix = dict(
        zip(metric.inverse_mass_matrix, state["inverse_mass"], strict=True)
    )
    for estimator, values in zip(_estimators(kernel), state["estimators"], strict=True):
        vars(estimator).update(values)


def _estimators(kernel: HMC) -> list[Any]:
    """The dual averaging of the step size and the running covariance, where they are in use."""
    adapter = kernel._adapter
    step_size = [adapter._step_size_adapt_scheme] if adapter.adapt_step_size else []
    return [*step_size, *kernel.mass_matrix_adapter._adapt_scheme.values()]
