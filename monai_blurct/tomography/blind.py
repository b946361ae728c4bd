"""Reconstruction from views whose blur and shift are unknown."""

from __future__ import annotations

import logging
import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from monai_blurct.errors import InputError
from monai_blurct.memory import check_memory
from monai_blurct.physics.common_blur import common_variance_px2
from monai_blurct.physics.total_variation import TotalVariation
from monai_blurct.physics.view_blur import ViewBlur
from monai_blurct.precision import full_precision
from monai_blurct.progress import with_progress
from monai_blurct.tomography.analytic import SMALLER_GRID
from monai_blurct.tomography.geometry import ScanGeometry
from monai_blurct.tomography.projector import Projector
from monai_blurct.tomography.survey import Survey
from monai_blurct.tomography.view_shifts import without_translation
from monai_blurct.tomography.views import ViewStream, read_views
from monai_blurct.tomography.voxel_grid import VoxelGrid

logger = logging.getLogger(__name__)
ITERATIONS = 80
_TV_WEIGHT = 0.5
_DATA_STEP, _TV_STEP_SHARE, _RELAXATION = 0.3, 0.5, 1.7
_FIRST_BLUR_FIT, _BLUR_FIT_EVERY = 6, 4
# Noise-free data still differ from the voxel model by about this share of their largest value.
_MODEL_ERROR = 0.003
# The total variation takes back the rest of an overshoot.
_SOFTENING = 0.4
_VOLUMES_IN_USE, _SCANS_IN_USE = 18, 10


@dataclass(frozen=True)
class BlindFit:
    """The volume as (x, y, z), and each view's blur.

    ``whole`` is the volume on ``grid``, which holds all the object.
    """

    volume: Tensor
    blur: ViewBlur
    whole: Tensor
    grid: VoxelGrid


def blind(
    projections: Tensor | ViewStream, geometry: ScanGeometry, grid: VoxelGrid | None = None, **options: Any
) -> Tensor:
    """The volume alone of ``fit_blind``, which takes the same arguments."""
    return fit_blind(projections, geometry, grid, **options).volume


@torch.no_grad()
@full_precision()
def fit_blind(
    projections: Tensor | ViewStream,
    geometry: ScanGeometry,
    grid: VoxelGrid | None = None,
    iterations: int = ITERATIONS,
    strength: float = 1.0,
    blur_px: float | None = None,
    blur: ViewBlur | None = None,
    minutes: float | None = None,
    device: torch.device | str | None = None,
) -> BlindFit:
    """Fits, by turns, a volume of little total variation and each view's Gaussian blur and shift.

    Args:
        strength: scales the total variation's weight, which follows the noise.
        blur_px: the standard deviation of the blur that all views share. By default it is read from their spectrum.
        blur: each view's blur, where it is known. It is then not fitted.
        minutes: stop after about this time, even if iterations are left.
    """
    if iterations < 1 or not 0 <= strength < math.inf or not 0 <= (blur_px or 0) <= max(geometry.detector_px) / 4:
        raise InputError(
            "iterations must be at least 1, the strength 0 or more, and the blur at most a quarter of the detector"
        )
    if minutes is not None and not minutes > 0:
        raise InputError(f"minutes must be positive, not {minutes}")
    deadline, survey = time.monotonic() + 60 * (minutes or math.inf), Survey(projections, geometry, grid)
    grid, (columns, rows, views) = survey.holding_object(), geometry.shape
    check_memory(
        4
        * (
            _VOLUMES_IN_USE * math.prod(grid.shape)
            + _SCANS_IN_USE * columns * rows * views
            + 2 * views * (columns**2 + rows**2)
        ),
        f"fitting {grid}, which hold the whole object, to all views",
        f"{SMALLER_GRID}, and bin the detector (--bin)",
    )
    measured = read_views(projections, range(views)).to(device).transpose(1, 2).contiguous().permute(1, 2, 0)
    pixel_mm = geometry.per_view("pixel_mm")[0] / geometry.magnification
    common, surplus = None, np.zeros(2)
    if blur is None:
        # Reading voxels linearly blurs a little already.
        own = (np.array(grid.voxel_mm[:2]) / pixel_mm) ** 2 / 6
        common = common_variance_px2(survey.samples) - own if blur_px is None else np.full(2, blur_px**2)
        surplus = (-common).clip(0) / own / 6
        common = common.clip(0) * (True, rows > 1)
        blur = ViewBlur.uniform(views, common)

    weight = strength * variation_weight(survey, geometry, grid, blur)
    solver = _PrimalDual(measured, Projector(geometry, grid))
    for iteration in with_progress(range(iterations), "Reconstructing"):
        solver.update_volume(blur)
        if common is not None and iteration >= _FIRST_BLUR_FIT and (iteration - _FIRST_BLUR_FIT) % _BLUR_FIT_EVERY == 0:
            blur = _refitted(blur, solver.new_views, measured, geometry, common)
        # A stronger prior at first keeps the views' misalignment out of the volume.
        solver.update_duals(blur, weight * max(1.0, 2 - 2 * iteration / iterations))
        if iteration > _FIRST_BLUR_FIT and time.monotonic() > deadline:
            logger.warning("The time ran out after %d of the voxel fit's %d iterations.", iteration + 1, iterations)
            break
    return BlindFit(survey.crop(_softened(solver.new_volume, surplus)), blur, solver.new_volume, grid)


def variation_weight(survey: Survey, geometry: ScanGeometry, grid: VoxelGrid, blur: ViewBlur) -> float:
    """For ``|misfit|² / 2 + weight · TV``. It follows the noise that back-projection puts into a voxel,
    which a blur smooths away in part.
    """
    across, along = np.divide(grid.voxel_mm[:2], geometry.per_view("pixel_mm")[0] / geometry.magnification)
    rays = geometry.views * across * (along if geometry.detector_px[1] > 1 else 1)
    noise = math.hypot(survey.noise, _MODEL_ERROR * float(survey.samples.max()))
    blur_voxels = math.sqrt(blur.variance_px2[:, 0].mean()) / across
    return float(_TV_WEIGHT * noise * grid.voxel_mm[0] * math.sqrt(rays) / (1 + 0.8 * blur_voxels))


def _softened(volume: Tensor, variances: np.ndarray) -> Tensor:
    """Views that are sharper than the voxels make the fit overshoot, by these variances across and along the axis."""
    for axis, variance in enumerate(variances[[0, 1, 0]].tolist()):
        ends = volume.narrow(axis, 0, 1), volume.narrow(axis, -1, 1)
        volume = volume + _SOFTENING * variance / 2 * volume.diff(2, axis, *ends)
    return volume


class _PrimalDual:
    """Chambolle and Pock's iteration, over-relaxed. A ramp filter on the data's step evens out the frequencies."""

    def __init__(self, measured: Tensor, projector: Projector) -> None:
        grid, geometry = projector.grid, projector.geometry
        self.measured, self.projector, self.variation = measured, projector, TotalVariation(grid.shape, grid.voxel_mm)
        width_px = grid.shape[0] * grid.voxel_mm[0] * geometry.magnification / geometry.per_view("pixel_mm")[0, 0]
        # Past the frequency at which the views stop overlapping, there is nothing more to even out.
        ramp = (torch.fft.rfftfreq(len(measured)) * width_px).clamp(0.7, max(1.0, geometry.views / math.pi))
        self.data_step = (_DATA_STEP * ramp / ramp.max()).to(measured)[:, None, None]
        probe = torch.randn(grid.shape, generator=torch.Generator().manual_seed(0)).to(measured)
        for _ in range(8):
            probe = projector.adjoint(self._filtered(projector(probe / probe.norm()), self.data_step))
        curvature = 1.1 * float(probe.norm())
        if not curvature > 0:
            raise InputError(f"no ray meets the grid of {grid}; check the geometry's offsets and units")
        self.step, self.tv_step = 1 / (curvature * (1 + _TV_STEP_SHARE)), _TV_STEP_SHARE * curvature / 12
        self.volume = self.new_volume = torch.zeros_like(probe)
        self.dual, self.views = torch.zeros_like(measured), torch.zeros_like(measured)
        self.new_views, self.fields = self.views, self.variation.differences(self.volume)

    def update_volume(self, blur: ViewBlur) -> None:
        moved = self.projector.adjoint(blur.adjoint(self.dual)).mul_(-self.step).add_(self.volume)
        self.new_volume = self.variation.add_adjoint(moved, self.fields, -self.step).clamp_(min=0)
        self.new_views = self.projector(self.new_volume)

    def update_duals(self, blur: ViewBlur, weight: float) -> None:
        misfit = blur(self.views.lerp(self.new_views, 2)).sub_(self.measured).sub_(self.dual)
        self.dual.add_(self._filtered(misfit, self.data_step / (1 + self.data_step)), alpha=_RELAXATION)
        slopes = self.variation.differences(self.volume.lerp(self.new_volume, 2))
        fields = [slope.mul_(self.tv_step).add_(field) for slope, field in zip(slopes, self.fields, strict=True)]
        length = torch.zeros_like(self.volume)
        for field in fields:
            length.addcmul_(field, field)
        scale = length.add_(1e-30).rsqrt_().mul_(weight).clamp_(max=1)
        for old, field in zip(self.fields, fields, strict=True):
            old.lerp_(field.mul_(scale), _RELAXATION)
        self.volume.lerp_(self.new_volume, _RELAXATION)
        self.views.lerp_(self.new_views, _RELAXATION)

    @staticmethod
    def _filtered(views: Tensor, response: Tensor) -> Tensor:
        filtered: Tensor = torch.fft.irfft(torch.fft.rfft(views, dim=0) * response, len(views), dim=0)
        return filtered


def _refitted(blur: ViewBlur, sharp: Tensor, measured: Tensor, geometry: ScanGeometry, common: np.ndarray) -> ViewBlur:
    """A Gauss-Newton step for each view. The mean variance is held, since a blurrier volume would absorb it."""
    changes, count = [], max(1, 2**20 // max(sharp.shape[:2]) ** 2)
    for views in (slice(first, first + count) for first in range(0, geometry.views, count)):
        part, images = ViewBlur(blur.variance_px2[views], blur.shift_px[views]), sharp[..., views]
        across = [part.matrices(0, images, order) @ images.movedim(-1, 0) for order in range(3)]
        along = [part.matrices(1, images, order).mT for order in range(3)]
        residual = (measured[..., views].movedim(-1, 0) - across[0] @ along[0]).flatten(1)[..., None]
        slopes = [across[2] @ along[0] / 2, across[0] @ along[2] / 2, -across[1] @ along[0], -across[0] @ along[1]]
        jacobian = torch.stack(slopes, 1).flatten(2)
        normal, right = ((jacobian @ other).cpu().double().numpy() for other in (jacobian.mT, residual))
        # Along an axis on which the image hardly varies, neither width nor shift can be told, so they stay.
        damping = 1e-3 * normal.max((1, 2), keepdims=True) + 1e-30
        changes.append(np.linalg.solve(normal + damping * np.eye(4), right)[..., 0])
    change = np.concatenate(changes) * np.tile(np.greater(sharp.shape[:2], 1), 2)
    variance = blur.variance_px2 + change[:, :2].clip(-2, 2)
    shift = without_translation(blur.shift_px + change[:, 2:].clip(-1.5, 1.5), geometry)
    return ViewBlur((variance - variance.mean(0) + common).clip(0), shift)
