"""The scans on which DeblurTomo is scored: 50 cone-beam views of a finer grid, degraded as in the paper."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from monai.metrics import SSIMMetric
from torch.nn import functional

from benchmarks.common import DATA
from monai_blurct.engines.simulation import Subject
from monai_blurct.physics.view_blur import ViewBlur
from monai_blurct.tomography import Projector, ScanGeometry, VoxelGrid
from monai_blurct.transforms import RandViewBlur

VOLUMES = {"chest": DATA / "volumes" / "chest-128.nii.gz", "liver": DATA / "ct" / "val" / "liver-009"}
LIMITED_ARC_DEG = 120


@dataclass
class Scan:
    truth: torch.Tensor
    grid: VoxelGrid
    geometry: ScanGeometry
    projections: torch.Tensor
    blur: ViewBlur

    def scores(self, volume):
        """PSNR and 3D SSIM, for a range from air to 1000 HU, to which both volumes are clipped."""
        result, truth = ((values / 0.04).clamp(0, 1)[None, None] for values in (volume, self.truth))
        return -10 * math.log10(float((result - truth).square().mean())), float(SSIMMetric(3)(result, truth))


@cache
def scan(name, arc_deg=360, is_blurred=True, size=64, seed=0):
    """The detector has 1.75 pixels for each voxel a side, and sees the whole volume."""
    volume, native = Subject.open(str(VOLUMES[name]), 0.02).volume
    extent_mm = np.multiply(native.shape, native.voxel_mm)
    voxel_mm = extent_mm.max() / size
    grid = VoxelGrid(np.round(extent_mm / voxel_mm).tolist(), voxel_mm)
    fine = VoxelGrid([2 * n for n in grid.shape], voxel_mm / 2)
    mode = "area" if native.shape[0] > fine.shape[0] else "trilinear"
    volume = functional.interpolate(volume[None, None], (fine.shape[0], native.shape[1], fine.shape[2]), mode=mode)
    volume = functional.interpolate(volume, fine.shape, mode="trilinear")
    side, angles = round(1.75 * size), (np.arange(50) * arc_deg / 50).tolist()
    geometry = ScanGeometry(angles, (side, side), 1.5 * 1.48 * extent_mm.max() / side, 1000, 1500)
    ranges = {} if is_blurred else {"variance_range_px2": (0, 0), "max_shift_px": 0}
    degrade = RandViewBlur(prob=1.0, geometry=geometry, **ranges).set_random_state(seed)
    projections = degrade(Projector(geometry, fine)(volume[0])).as_subclass(torch.Tensor)[0]
    return Scan(functional.avg_pool3d(volume, 2)[0, 0], grid, geometry, projections, degrade.blur)
