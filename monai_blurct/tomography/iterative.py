"""SART-TV and ASD-POCS, for few views or a limited arc."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from monai_blurct.errors import InputError
from monai_blurct.physics.total_variation import TotalVariation
from monai_blurct.progress import with_progress
from monai_blurct.tomography.geometry import ScanGeometry
from monai_blurct.tomography.sart import Sart
from monai_blurct.tomography.views import ViewStream
from monai_blurct.tomography.voxel_grid import VoxelGrid

_TV_WEIGHT = 0.014
_TV_STEP = 0.003
_DESCENT_STEPS = 20
_STEP_DECAY = 0.9
_LARGEST_TV_SHARE = 0.95
_RELAXATION_DECAY = 0.99


@torch.no_grad()
def sart_tv(
    projections: Tensor | ViewStream,
    geometry: ScanGeometry,
    grid: VoxelGrid | None = None,
    iterations: int = 30,
    strength: float = 1.0,
    subsets: int = 24,
    enlarge: bool = True,
    device: torch.device | str | None = None,
    backend: str = "auto",
) -> Tensor:
    """Alternates a pass of SART with total-variation denoising. The result is (x, y, z), and not negative.

    Args:
        strength: scales the denoising, which follows the object's own attenuation. 0 is plain SART.
        subsets: how many groups the views are shared into; the volume is updated after each.
        enlarge: solve on a grid that holds the whole object, and crop. What lies outside a grid would
            otherwise be put inside it.
    """
    _check(iterations, strength)
    sart = Sart(projections, geometry, grid, subsets, enlarge, device, backend)
    variation, volume = TotalVariation(sart.grid.shape, sart.grid.voxel_mm), sart.zeros()
    for _ in with_progress(range(iterations), "Reconstructing"):
        sart.update(volume)
        volume = variation.denoise(volume, strength * _TV_WEIGHT * sart.typical_per_mm).clamp_(min=0)
    return sart.crop(volume)


@torch.no_grad()
def asd_pocs(
    projections: Tensor | ViewStream,
    geometry: ScanGeometry,
    grid: VoxelGrid | None = None,
    iterations: int = 30,
    strength: float = 1.0,
    subsets: int = 24,
    tolerance: float | None = None,
    enlarge: bool = True,
    device: torch.device | str | None = None,
    backend: str = "auto",
) -> Tensor:
    """Sidky and Pan's search for the least total variation that fits the data. The arguments are ``sart_tv``'s.

    After each pass of SART it descends the total variation, with a step that shrinks while the descent undoes
    more than the pass did and the data are not yet fitted.

    Args:
        strength: scales the first step.
        tolerance: the RMS misfit of the line integrals that counts as fitted; by default their measured noise.
    """
    _check(iterations, strength)
    sart = Sart(projections, geometry, grid, subsets, enlarge, device, backend)
    variation, volume = TotalVariation(sart.grid.shape, sart.grid.voxel_mm), sart.zeros()
    tolerance, step = sart.noise if tolerance is None else tolerance, math.nan
    for iteration in with_progress(range(iterations), "Reconstructing"):
        before = volume.clone()
        misfit = sart.update(volume, _RELAXATION_DECAY**iteration)
        data_change = float(torch.dist(volume, before))
        step = step if iteration else strength * _TV_STEP * data_change
        before.copy_(volume)
        for _ in range(_DESCENT_STEPS if step else 0):
            gradient = variation.gradient(volume, 1e-4 * sart.typical_per_mm)
            volume.sub_(gradient, alpha=step / max(float(gradient.norm()), float(np.finfo(np.float32).eps)))
        if misfit > tolerance and torch.dist(volume, before) > _LARGEST_TV_SHARE * data_change:
            step *= _STEP_DECAY
    return sart.crop(volume.clamp_(min=0))


def _check(iterations: int, strength: float) -> None:
    if iterations < 1 or not 0 <= strength < math.inf:
        raise InputError("iterations must be at least 1, and the strength 0 or more")
