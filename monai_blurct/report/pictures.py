"""Slices side by side."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from torch import Tensor

from monai_blurct.sampling import spread


class Panel(NamedTuple):
    """A (column, row) slice, and the values shown as black and as white. NaN is black."""

    title: str
    image: Tensor
    window: tuple[float, float]
    unit: str = "HU"


def panel_figure(rows: Sequence[Sequence[Panel]]) -> Figure:
    """Drawn as DICOM viewers do: the first row on top, the first column on the left."""
    grey = colormaps["gray"].with_extremes(bad="black")
    columns = max(map(len, rows))
    figure = Figure(figsize=(4.2 * columns, 4.5 * len(rows) + 0.25), dpi=120, layout="constrained")
    for row, panels in enumerate(rows):
        for column, (title, image, (black, white), unit) in enumerate(panels):
            axes = figure.add_subplot(len(rows), columns, row * columns + column + 1)
            axes.imshow(image.detach().cpu().numpy().T, cmap=grey, vmin=black, vmax=white)
            axes.set_title(f"{title}\n{black:g} to {white:g} {unit}", fontsize=10, parse_math=False)
            axes.set_axis_off()
    return figure


def outline_figure(volume: Tensor, mask: Tensor, window_hu: tuple[float, float] = (-100, 250)) -> Figure:
    """A mask's outline on twelve slices that span it."""
    reached = mask.any(0).any(0).nonzero()[:, 0].tolist() or [0]
    indices = spread(range(reached[0], reached[-1] + 1), 12)
    panels = [Panel(f"Slice {index}", volume[..., index], window_hu) for index in indices]
    figure = panel_figure([panels[first : first + 4] for first in range(0, len(panels), 4)])
    for axes, index in zip(figure.axes, indices, strict=True):
        if mask[..., index].any():
            axes.contour(mask[..., index].numpy().T, [0.5], colors="red", linewidths=0.8)
    return figure


def usual_window(image: Tensor) -> tuple[float, float]:
    low, high = (float(f"{value:.2g}") for value in np.quantile(image.numpy(), [0.01, 0.998]))
    return low, max(high, low + 1e-9)
