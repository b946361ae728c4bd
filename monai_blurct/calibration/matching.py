"""Pairing the slices of two reconstructions of one scan, on one pixel grid."""

from __future__ import annotations

import json
from dataclasses import dataclass

import numpy as np
import torch
from monai.data import MetaTensor
from scipy import ndimage
from torch import Tensor

from monai_blurct import keys
from monai_blurct.errors import InputError
from monai_blurct.physics.padding import fill_padding, find_padding
from monai_blurct.physics.slices import slice_axis
from monai_blurct.sampling import spread

_SAME_SCAN_SECONDS = 5.0


@dataclass(frozen=True, eq=False)
class MatchedSlices:
    """(source, target) slices on a grid of ``spacing_mm``; NaN where either has padding or no pixel."""

    pairs: list[tuple[Tensor, Tensor]]
    spacing_mm: tuple[float, ...]
    coarsest_spacing_mm: float
    heights_mm: list[float]


class _Slices:
    def __init__(self, scan: MetaTensor) -> None:
        affine = scan.affine.numpy()
        axis = slice_axis(affine, scan.shape[1:])
        self.images = scan.as_tensor()[0].movedim(axis, 0)
        self.steps = np.delete(affine[:3, :3], axis, axis=1)
        self.spacing_mm = tuple(np.linalg.norm(self.steps, axis=0).tolist())
        self.padding_hu = json.loads(scan.meta.get(keys.PADDING_HU) or "[]")
        listed = json.loads(scan.meta.get(keys.SLICES) or "[]") if axis == 2 else []
        placed = [[affine[:3, 3] + index * affine[:3, axis], None, None] for index in range(len(self.images))]
        positions, self.thickness_mm, self.seconds = zip(*(listed or placed), strict=True)
        self.positions = np.array(positions)
        self.normal = np.cross(*self.steps.T) / np.linalg.norm(np.cross(*self.steps.T))

    def masked(self, index: int) -> Tensor:
        return self.images[index].masked_fill(find_padding(self.images[index], self.padding_hu), torch.nan)

    def sharpness(self, index: int) -> float:
        """Curvature over slope at edges, in 1/mm²: it grows with the kernel's reach, whatever the field of view."""
        image = self.masked(index)
        slope, curvature = (
            sum(float((image.diff(n, dim) / self.spacing_mm[dim] ** n).square().nansum()) for dim in (0, 1))
            for n in (1, 2)
        )
        return curvature / (slope + 1e-9)

    def on_grid_of(self, index: int, other: _Slices, other_index: int) -> Tensor:
        inverse = np.linalg.pinv(self.steps)
        matrix, offset = inverse @ other.steps, inverse @ (other.positions[other_index] - self.positions[index])
        shape, image = tuple(other.images.shape[1:]), self.masked(index)
        drift_px = np.abs(offset).max() + np.abs(matrix - np.eye(2)).max() * max(shape)
        if shape == image.shape and drift_px < 0.03:
            return image
        filled = fill_padding(image.nan_to_num()[None, None], image.isnan()[None, None])[0, 0].numpy()
        values = ndimage.affine_transform(filled, matrix, offset, shape, order=5, mode="mirror")
        known = ndimage.affine_transform((~image.isnan()).float().numpy(), matrix, offset, shape, order=1)
        return torch.from_numpy(np.where(known > 0.999, values, np.nan))


def match_slices(source: MetaTensor, target: MetaTensor, most: int, trust_headers: bool = True) -> MatchedSlices:
    """Up to ``most`` slice pairs, spread over the positions that the scans share.

    Where the fields of view differ, the softer image is interpolated, since that loses least.
    """
    references = {scan.meta.get(keys.ACQUISITION) for scan in (source, target)} - {None, ""}
    if trust_headers and len(references) > 1:
        raise not_one_acquisition("their frames of reference differ", can_force=True)
    a, b = _Slices(source), _Slices(target)
    if abs(a.normal @ b.normal) < 1 - 1e-6:
        raise not_one_acquisition("their slices are not parallel")
    heights_a, heights_b = a.positions @ a.normal, b.positions @ a.normal
    nearest = [int(np.abs(heights_b - height).argmin()) for height in heights_a]
    tolerance_mm = max(0.15 * min(a.spacing_mm), 0.05 * (a.thickness_mm[0] or 0))
    shared = [(i, j) for i, j in enumerate(nearest) if abs(heights_a[i] - heights_b[j]) <= tolerance_mm]
    if not shared:
        raise not_one_acquisition("no slice of one lies at the position of a slice of the other")
    shared = spread(shared, most)
    i, j = shared[len(shared) // 2]
    if trust_headers:
        first, second = a.thickness_mm[i], b.thickness_mm[j]
        if first and second and abs(first / second - 1) > 0.05:
            raise InputError(
                f"their slices are {first:g} and {second:g} mm thick, which no kernel explains; reconstruct both at "
                "one thickness, or pass --force"
            )
        if None not in (a.seconds[i], b.seconds[j]) and abs(a.seconds[i] - b.seconds[j]) > _SAME_SCAN_SECONDS:
            raise not_one_acquisition("their acquisition times differ", can_force=True)
    coarsest, heights = max(*a.spacing_mm, *b.spacing_mm), [float(a.positions[i, 2]) for i, _ in shared]
    if a.sharpness(i) < b.sharpness(j):
        return MatchedSlices([(a.on_grid_of(i, b, j), b.masked(j)) for i, j in shared], b.spacing_mm, coarsest, heights)
    return MatchedSlices([(a.masked(i), b.on_grid_of(j, a, i)) for i, j in shared], a.spacing_mm, coarsest, heights)


def not_one_acquisition(cause: str, can_force: bool = False) -> InputError:
    override = ", or pass --force if only the headers are wrong" if can_force else ""
    return InputError(f"they are not the same acquisition: {cause}; give one scan reconstructed twice{override}")
