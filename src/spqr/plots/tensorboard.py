"""Figures for TensorBoard."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg

from spqr.plots.calibration import draw_pit
from spqr.plots.style import detached_axes

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter


def log_pit(writer: "SummaryWriter", pit_values: Any) -> None:
    """Add the Q-Q plot of PIT values to the Images tab, as `calibration/pit`."""
    figure, ax = detached_axes((4.6, 4.4))
    draw_pit(np.asarray(pit_values, dtype=float), ax)
    # Drawn here, because the writer's own add_figure goes through pyplot.
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[..., :3]
    writer.add_image("calibration/pit", pixels, dataformats="HWC")
