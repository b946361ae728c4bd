"""A picture of the blur that a reconstruction found."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse

from monai_blurct.engines.field_fit import FieldFit
from monai_blurct.sampling import spread
from monai_blurct.tomography import BlindFit


def blur_figure(fit: BlindFit | FieldFit, angles_deg: np.ndarray) -> Figure:
    """Each view's width and shift against its angle, and the kernels of six views."""
    figure, blur, order = Figure(figsize=(12, 6.4), dpi=100, layout="constrained"), fit.blur, np.argsort(angles_deg)
    cells = figure.add_gridspec(2, 6, height_ratios=(1.4, 1))
    for columns, title, values in (
        (slice(3), "Blur, σ", np.sqrt(blur.variance_px2)),
        (slice(3, 6), "Shift", blur.shift_px),
    ):
        axes = figure.add_subplot(cells[0, columns], title=title, xlabel="view's angle, degrees", ylabel="pixels")
        axes.plot(angles_deg[order], values[order], ".-", linewidth=0.6, label=["across the axis", "along it"])
        axes.legend()
    reach = max(2.0, float((np.abs(blur.shift_px) + 2 * np.sqrt(blur.variance_px2)).max()))
    for column, view in enumerate(spread(order.tolist(), 6)):
        axes = figure.add_subplot(cells[1, column], title=f"{angles_deg[view]:.4g}°", aspect=1)
        axes.add_patch(Ellipse(blur.shift_px[view], *(2 * np.sqrt(blur.variance_px2[view])), alpha=0.3))
        axes.plot(0, 0, "k+")
        if isinstance(fit, FieldFit):
            axes.scatter(
                -fit.offsets_px[view, :, 0], -fit.offsets_px[view, :, 1], s=150 * fit.weights[view], color="C3"
            )
        axes.set(xlim=(-reach, reach), ylim=(reach, -reach))
    return figure
