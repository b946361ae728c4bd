"""DeblurTomo (Zhou et al. 2025): a field, seen through corrected rays."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from monai_blurct.networks.attenuation_field import AttenuationField
from monai_blurct.networks.ray_correction import RayCorrectionNetwork, WeightProposalNetwork
from monai_blurct.tomography.frames import Frames
from monai_blurct.tomography.geometry import ScanGeometry
from monai_blurct.tomography.voxel_grid import VoxelGrid


class Rendering(NamedTuple):
    """Line integrals (N,), through a cube of unit side; each ray's offsets (N, ray, 5) in pixels, and weight
    (N, ray).
    """

    values: Tensor
    offsets: Tensor
    weights: Tensor


class DeblurTomo(nn.Module):
    """Renders pixels of one scan. The field's unit cube is centred on ``grid`` and as large as its longest side.

    Args:
        rays: for each pixel. With 0 the one assumed ray is traced, which is NAF.
        wpn: weigh the rays by the WPN; else by a branch of the RCN.
        wpn_samples: the WPN sees at most this many of a ray's samples.
    """

    frames: Tensor
    half_box: Tensor
    shifts: Tensor

    def __init__(
        self,
        field: AttenuationField,
        geometry: ScanGeometry,
        grid: VoxelGrid,
        rays: int = 5,
        wpn: bool = True,
        wpn_samples: int = 8,
    ) -> None:
        super().__init__()
        self.field, self.wpn_samples, self.detector_px = field, wpn_samples, tuple(geometry.detector_px)
        self.rcn = RayCorrectionNetwork(geometry.views, rays, has_weights=not wpn) if rays else None
        self.wpn = WeightProposalNetwork(self.rcn.code_features, rays, field.width) if self.rcn and wpn else None
        frames, extent_mm = Frames.of(geometry), np.multiply(grid.shape, grid.voxel_mm)
        self.side_mm = float(extent_mm.max())
        self.pixel_share = float(geometry.per_view("pixel_mm")[0, 0]) / geometry.magnification / self.side_mm
        """A pixel's size at the axis, over the cube's side."""
        vectors = np.stack([frames.pixels, frames.directions], 1)
        vectors[:, 0, 0] -= grid.centre_mm
        vectors[:, 1] *= self.side_mm if frames.beam == "parallel" else 1
        self.register_buffer("frames", torch.from_numpy(vectors / self.side_mm).float(), persistent=False)
        self.register_buffer("half_box", torch.from_numpy(extent_mm / self.side_mm / 2).float(), persistent=False)
        # Each view's known misalignment, in pixels. The assumed ray allows for it.
        self.register_buffer("shifts", torch.zeros(geometry.views, 2))

    def forward(self, pixels: Tensor, jitter: Tensor, is_corrected: bool = True) -> Rendering:
        """``pixels`` is (N, 3): column, row, view.

        ``jitter``, (N, samples) in [0, 1), places a sample in each stratum.
        """
        view, place = pixels[:, 2], pixels[:, :2].to(self.frames.dtype)
        offsets, logits, code = place.new_zeros(len(place), 1, 5), place.new_zeros(len(place), 1), None
        if self.rcn is not None and is_corrected:
            offsets, logits, code = self.rcn((2 * place + 1) / place.new_tensor(self.detector_px) - 1, view)
            if self.detector_px[1] == 1:
                offsets = offsets * offsets.new_tensor([1, 0, 1, 0, 1])
        start, span = self.segments(view, place - self.shifts[view], offsets)
        along = (torch.arange(jitter.shape[1], device=jitter.device) + jitter) / jitter.shape[1]
        points = torch.addcmul(start[:, :, None], along[:, None, :, None], span[:, :, None])
        attenuation, features = self.field.with_features(points.clamp(0, 1))
        integrals = attenuation.mean((2, 3)) * span.norm(dim=2)
        if self.wpn is None or code is None:
            weights = logits.softmax(1)
        else:
            stride = -(-jitter.shape[1] // self.wpn_samples)
            weights = self.wpn(code, features[:, :, stride // 2 :: stride])
        return Rendering((weights * integrals).sum(1), offsets, weights)

    def segments(self, view: Tensor, place: Tensor, offsets: Tensor) -> tuple[Tensor, Tensor]:
        """Where each corrected ray enters the grid's box, in the unit cube, and its path through it: (N, ray, 3)."""
        (corner, across, along), (towards, turn, rise) = (
            part.unbind(2) for part in self.frames[view][:, None].unbind(2)
        )
        column, row = (place[:, None] + offsets[..., :2]).split(1, 2)
        pixel = corner + column * across + row * along
        direction = towards + column * turn + row * rise - offsets[..., 2:3] * across - offsets[..., 3:4] * along
        direction = direction / direction.norm(dim=2, keepdim=True)
        safe = torch.where(direction.abs() < 1e-6, 1e-6, direction)
        middle, half = -pixel / safe, self.half_box / safe.abs()
        near, far = (middle - half).amax(2, keepdim=True), (middle + half).amin(2, keepdim=True)
        start = pixel + (near.clamp(-1e3, 1e3) + offsets[..., 4:] * self.pixel_share) * direction + 0.5
        return start, (far - near).clamp(min=0) * direction
