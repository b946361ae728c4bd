"""Curves against spatial frequency."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure

from monai_blurct.data.staging import check_destination, write_file
from monai_blurct.errors import InputError
from monai_blurct.physics.mtf import MTF

_FORMATS = (".png", ".svg", ".pdf")


def curve_figure(curves: Mapping[str, tuple[Any, Any]], quantity: str, title: str = "", log: bool = False) -> Figure:
    """``curves`` maps each label to its frequencies in cycles/mm and its values."""
    figure = Figure(figsize=(6.4, 4), dpi=110, layout="constrained")
    axes = figure.add_subplot()
    for label, (frequency, values) in curves.items():
        axes.plot(frequency, values, label=label.replace("$", r"\$"))
    axes.set(xlabel="Spatial frequency (cycles/mm)", ylabel=quantity, yscale="log" if log else "linear")
    axes.set_xlim(left=0)
    if not log:
        axes.set_ylim(bottom=0)
    axes.set_title(title, fontsize=10, parse_math=False)
    axes.grid(alpha=0.3)
    axes.legend()
    return figure


def mtf_figure(mtfs: Mapping[str, MTF]) -> Figure:
    curves = {}
    for label, mtf in mtfs.items():
        frequency = torch.linspace(0, mtf.frequency_per_mm[-1], 300)
        curves[label + f" (MTF50 {mtf.frequency_at(0.5):.3f})" * (mtf.values[-1] < 0.5)] = (frequency, mtf(frequency))
    return curve_figure(curves, "MTF")


def check_plot_destination(path: Path | None, overwrite: bool) -> None:
    if path is not None:
        if path.suffix.lower() not in _FORMATS:
            raise InputError(f"{path}: a plot's name must end in {', '.join(_FORMATS)}")
        check_destination(path, is_folder=False, overwrite=overwrite)


def save_figure(figure: Figure, path: Path, overwrite: bool = False) -> None:
    check_plot_destination(path, overwrite)
    write_file(path, figure.savefig, overwrite)
