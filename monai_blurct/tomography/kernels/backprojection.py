"""FDK's back-projection: each voxel reads the filtered views, weighted by 1/t² (see ``Frames.matrices``).

Volumes are laid out (z, x, y) and views (view, column, row). Past the first and last column a view falls to zero
over one pixel. The first and last row hold their value to the detector's edge, so that the outer slices of a
parallel beam keep theirs.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from monai_blurct.tomography.frames import Frames
from monai_blurct.tomography.kernels.bilinear import sample, samples_at_once, spread
from monai_blurct.tomography.kernels.compiled import add_samples, blend, kernel, run_in_parts, span
from monai_blurct.tomography.kernels.linear import apply_linear, uses_numba
from monai_blurct.tomography.voxel_grid import VoxelGrid

_SLICES_WORTH_BLENDING = 6
# A slice that lies exactly on the detector's edge counts as seen, however the sums round.
_EDGE_PX = 0.5 + 1e-3


def add_backprojection(volume: Tensor, views: Tensor, frames: Frames, grid: VoxelGrid, backend: str) -> Tensor:
    """The sum, which is ``volume`` itself unless a gradient is needed."""
    matrices, is_fan = frames.matrices() @ grid.affine, frames.beam == "fan"
    # With these borders every index is positive, and its upper neighbour exists.
    padded = functional.pad(torch.cat([views[..., :1], views, views[..., -1:], views[..., -1:]], -1), (0, 0, 1, 2))
    matrices[:, 0] += matrices[:, 2]
    matrices[:, 1] += (0, 0, 0, 1) if is_fan else matrices[:, 2]

    def add_to(out: Tensor, images: Tensor) -> Tensor:
        if uses_numba(backend, out.device):
            function = _add_upright if frames.is_upright and grid.shape[1] >= _SLICES_WORTH_BLENDING else _add_tilted
            if function is _add_tilted and frames.is_planar:
                function = _add_planar
            arguments = out.numpy(), images.contiguous().numpy(), matrices, is_fan
            run_in_parts(function, len(out), out.numel() * len(images), *arguments)
            return out
        for view, planes, positions, weights in _samples(matrices, is_fan, grid, images):
            out[planes] += sample(images[view, None, None], positions).reshape(weights.shape) * weights
        return out

    def adjoint(gradient: Tensor) -> Tensor:
        out = gradient.new_zeros(padded_shape)
        for view, planes, positions, weights in _samples(matrices, is_fan, grid, out):
            out[view] += spread((gradient[planes] * weights).reshape(1, 1, -1), out[view, None, None], positions)[0, 0]
        return out

    if not padded.requires_grad:
        return add_to(volume, padded)
    shape, padded_shape = volume.shape, padded.shape
    return volume + apply_linear(padded, lambda images: add_to(images.new_zeros(shape), images), adjoint)


def _samples(
    matrices: np.ndarray, is_fan: bool, grid: VoxelGrid, images: Tensor
) -> Iterator[tuple[int, slice, Tensor, Tensor]]:
    x, y, z = (torch.arange(n, dtype=images.dtype, device=images.device) for n in grid.shape)
    count, rows = max(1, samples_at_once(images) // (len(x) * len(y))), images.shape[2] - 3
    for view, matrix in enumerate(matrices.tolist()):
        for planes in (slice(first, first + count) for first in range(0, len(z), count)):
            column, row, t = ((c * z[planes, None, None] + d + a * x[:, None]) + b * y for a, b, c, d in matrix)
            column, row = column / t, row if is_fan else row / t
            is_seen = (row >= 1 - _EDGE_PX) & (row <= rows + _EDGE_PX)
            yield view, planes, torch.stack([column, row], -1).reshape(1, -1, 2), is_seen / t**2


@kernel
def _add_upright(
    volume: np.ndarray, views: np.ndarray, matrices: np.ndarray, is_fan: bool, begin: int, end: int
) -> None:
    """A line of voxels along y falls between the same two columns, which are blended once for it."""
    (count, columns, rows), (_, width, length) = views.shape, volume.shape
    line, lines, voxels, m = np.empty(rows, views.dtype), views.reshape(-1, rows), volume.ravel(), matrices
    for z in range(begin, end):
        for x in range(width):
            for view in range(count):
                scale = 1 / (m[view, 2, 0] * x + m[view, 2, 2] * z + m[view, 2, 3])
                column = (m[view, 0, 0] * x + m[view, 0, 2] * z + m[view, 0, 3]) * scale
                if not 0 < column < columns - 2:
                    continue
                zoom = 1.0 if is_fan else scale
                row, step = (m[view, 1, 0] * x + m[view, 1, 2] * z + m[view, 1, 3]) * zoom, m[view, 1, 1] * zoom
                first, stop = span(row, step, 1 - _EDGE_PX, rows - 3 + _EDGE_PX, length)
                cell, weight = int(column), scale * scale
                right = (column - cell) * weight
                blend(line, lines, view * columns + cell, view * columns + cell + 1, weight - right, right)
                add_samples(voxels, (z * width + x) * length + first, stop - first, line, row + first * step, step)


@kernel
def _add_planar(
    volume: np.ndarray, views: np.ndarray, matrices: np.ndarray, is_fan: bool, begin: int, end: int
) -> None:
    """A slice sees one line of each view. Its places on that line get a loop of their own, which runs in vectors."""
    (count, columns, rows), (_, width, length) = views.shape, volume.shape
    lines, sums = np.empty((count, columns), views.dtype), np.empty(width, views.dtype)
    cells, shares = np.empty(width, np.uint32), np.empty((2, width), np.float32)
    for y in range(length):
        row = matrices[0, 1, 1] * y + matrices[0, 1, 3]
        if not 1 - _EDGE_PX <= row <= rows - 3 + _EDGE_PX:
            continue
        lines[:] = views[:, :, int(row)] + (row % 1) * (views[:, :, int(row) + 1] - views[:, :, int(row)])
        for z in range(begin, end):
            sums[:] = 0
            for view in range(count):
                m, line, last = matrices[view], lines[view], np.float32(columns - 2)
                across, across_step = np.float32(m[0, 2] * z + m[0, 3]), np.float32(m[0, 0])
                depth, depth_step = np.float32(m[2, 2] * z + m[2, 3]), np.float32(m[2, 0])
                for x in range(width):
                    place = np.float32(np.int32(x))
                    scale = np.float32(1) / (depth + depth_step * place)
                    # The line's ends are zeros.
                    column = min(max((across + across_step * place) * scale, np.float32(0)), last)
                    cells[x] = np.int32(column)
                    shares[0, x], shares[1, x] = scale * scale, column - np.float32(np.int32(column))
                for x in range(width):
                    left = line[cells[x]]
                    sums[x] += shares[0, x] * (left + shares[1, x] * (line[cells[x] + np.uint32(1)] - left))
            volume[z, :, y] += sums


@kernel
def _add_tilted(
    volume: np.ndarray, views: np.ndarray, matrices: np.ndarray, is_fan: bool, begin: int, end: int
) -> None:
    (count, columns, rows), (_, width, length) = views.shape, volume.shape
    one = np.uint32(1)
    for z in range(begin, end):
        for view in range(count):
            m, image = matrices[view], views[view]
            for x in range(width):
                across, along = m[0, 0] * x + m[0, 2] * z + m[0, 3], m[1, 0] * x + m[1, 2] * z + m[1, 3]
                depth, voxels = m[2, 0] * x + m[2, 2] * z + m[2, 3], volume[z, x]
                for y in range(length):
                    scale = 1 / (depth + m[2, 1] * y)
                    column, row = (across + m[0, 1] * y) * scale, (along + m[1, 1] * y) * (1.0 if is_fan else scale)
                    if 0 < column < columns - 2 and 1 - _EDGE_PX <= row <= rows - 3 + _EDGE_PX:
                        i, j = np.uint32(np.int32(column)), np.uint32(np.int32(row))
                        s, t = np.float32(column - i), np.float32(row - j)
                        left = image[i, j] + t * (image[i, j + one] - image[i, j])
                        right = image[i + one, j] + t * (image[i + one, j + one] - image[i + one, j])
                        voxels[y] += np.float32(scale * scale) * (left + s * (right - left))
