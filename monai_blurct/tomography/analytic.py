"""Filtered back-projection: FDK for a cone beam, and its exact forms for fan and parallel beams."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from monai_blurct.memory import check_memory
from monai_blurct.physics.grid import fast_length
from monai_blurct.progress import with_progress
from monai_blurct.tomography.coverage import Coverage, check_degrees
from monai_blurct.tomography.frames import Frames
from monai_blurct.tomography.geometry import ScanGeometry
from monai_blurct.tomography.kernels.backprojection import add_backprojection
from monai_blurct.tomography.ramp import ramp_response
from monai_blurct.tomography.views import ViewStream, check_views, read_views
from monai_blurct.tomography.voxel_grid import VoxelGrid

SMALLER_GRID = "choose fewer voxels (--size), or larger ones (--voxel-mm)"
_PIXELS_AT_ONCE = 2**20
_EXTENSION_SHARE = 0.25


def fdk(
    projections: Tensor | ViewStream,
    geometry: ScanGeometry,
    grid: VoxelGrid | None = None,
    window: str = "ramp",
    cutoff: float = 1.0,
    extend: bool = False,
    device: torch.device | str | None = None,
    backend: str = "auto",
) -> Tensor:
    """Reconstruct (column, row, view) line integrals into (x, y, z) attenuation in 1/mm. It is differentiable.

    Views are read and filtered a few at a time. Short scans and displaced detectors are weighted as they need.

    Args:
        grid: by default ``VoxelGrid.covering(geometry)``.
        window: "ramp", "shepp-logan", "cosine", "hamming" or "hann".
        cutoff: where the window ends, as a share of the detector's Nyquist frequency.
        extend: fade each row out past the detector's edges, for an object that is wider than the field of view.
        device: where to compute; by default where the projections are.
        backend: as for ``Projector``.
    """
    check_views(projections, geometry)
    check_degrees(geometry.per_view("angles_deg"))
    measured = Frames.of(geometry)
    frames = measured.squared_up()
    coverage, grid = Coverage(frames), grid or VoxelGrid.covering(geometry)
    check_memory(4 * math.prod(grid.shape), f"a grid of {grid}", SMALLER_GRID)
    grid.check_in_front_of(frames)
    coverage.note_gaps()

    missing, extension = coverage.missing_columns(), round(_EXTENSION_SHARE * frames.columns) if extend else 0
    widened = frames.widened(*missing)
    length = fast_length(2 * (widened.columns + extension))
    response = ramp_response(length, window, cutoff)
    count, volume = min(64, max(1, _PIXELS_AT_ONCE // (frames.rows * frames.columns))), None
    for first in with_progress(range(0, len(frames), count), "Reconstructing"):
        views = slice(first, first + count)
        values = read_views(projections, range(len(frames))[views]).to(device)
        if volume is None:
            volume, response = values.new_zeros([grid.shape[axis] for axis in (2, 0, 1)]), _like(response, values)
        if frames is not measured:
            values = _resampled(values, measured[views], frames[views])
        values = values * (_ray_weights(frames[views], values) * _like(coverage.weights(views), values))
        if extension or missing[0]:
            values = functional.pad(_extended(values, extension), (missing[0], 0))
        filtered = torch.fft.irfft(torch.fft.rfft(values, length) * response, length)
        filtered = filtered[..., extension : extension + widened.columns].transpose(1, 2)
        volume = add_backprojection(volume, filtered, widened[views], grid, backend)
    assert volume is not None
    return _in_file_order(volume)


def _like(values: np.ndarray | Tensor, model: Tensor) -> Tensor:
    return torch.as_tensor(values).to(model.dtype).to(model.device)


def _ray_weights(frames: Frames, model: Tensor) -> Tensor:
    """FDK's cosine weight and scale for any flat detector, such that an object uniform along the axis is exact.

    It is the source's distance from the axis along the ray, over the row's distance from the source in the plane,
    per mm of pixel.
    """
    level = np.array([1.0, 0.0, 1.0])
    across = frames.pixels[:, 1]
    facing = np.cross(across, [0.0, 1.0, 0.0])
    facing *= np.linalg.norm(across, axis=1, keepdims=True) / np.linalg.norm(facing, axis=1, keepdims=True)
    columns = torch.arange(frames.columns, dtype=model.dtype, device=model.device)
    rows = torch.arange(frames.rows, dtype=model.dtype, device=model.device)[:, None]

    def along(axis: np.ndarray) -> Tensor:
        """The rays' component along a vector per view. Terms that vanish are left out, to keep the result small."""
        terms = (frames.directions * axis[..., None, :]).sum(-1)
        start, *slopes = _like(terms, model).T[..., None, None]
        for slope, index, size in zip(slopes, (columns, rows), np.abs(terms).max(0)[1:], strict=True):
            start = start + slope * index if size > 1e-12 * np.abs(terms).max() else start
        return start

    x, y, z = (along(axis) for axis in np.eye(3))
    return (along(frames.sources * level) / along(facing)).abs() * (x**2 + z**2 + y**2).rsqrt()


def _extended(values: Tensor, count: int) -> Tensor:
    fade = (
        torch.cos(torch.arange(1, count + 1, dtype=values.dtype, device=values.device) * (math.pi / 2 / (count + 1)))
        ** 2
    )
    return torch.cat([values[..., :1] * fade.flip(0), values, values[..., -1:] * fade], -1)


def _resampled(values: Tensor, measured: Frames, wanted: Frames) -> Tensor:
    """Onto another detector in the same plane."""
    steps = measured.pixels[:, 1:]
    to_index = steps / (steps**2).sum(-1, keepdims=True)
    index = np.einsum("vrck,vak->vrca", wanted.rays()[0] - measured.pixels[:, None, None, 0], to_index)
    positions = _like((2 * index + 1) / (measured.columns, measured.rows) - 1, values)
    return functional.grid_sample(values[:, None], positions, "bicubic", "border", align_corners=False)[:, 0]


def _in_file_order(volume: Tensor) -> Tensor:
    """(z, x, y) as (x, y, z). Where it can, it puts x first in memory plane by plane, so saving needs no copy."""
    if volume.requires_grad or volume.device.type != "cpu":
        return volume.permute(1, 2, 0)
    turned = volume.view(volume.shape[0], volume.shape[2], volume.shape[1])
    for plane, target in zip(volume, turned, strict=True):
        target.copy_(plane.T.clone())
    return turned.permute(2, 1, 0)
