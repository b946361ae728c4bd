"""The focal spot's size, from the edges in a scan."""

from __future__ import annotations

import math

import numpy as np
from scipy import ndimage, special
from torch import Tensor

from monai_blurct.errors import InputError
from monai_blurct.physics.focal_spot import FWHM_PER_SIGMA, FocalSpot
from monai_blurct.tomography import ScanGeometry, ViewStream, VoxelGrid, fdk

_REACHES_PX = (5, 8, 12, 18, 27, 40)
_CANDIDATES, _FEWEST_EDGES = 400, 12
# The variances in px² of a pixel's width and of back-projection's linear reading, which a point source has too.
_SYSTEM_VARIANCE = 1 / 12 + 1 / 6


def spot_from_edges(projections: Tensor | ViewStream, geometry: ScanGeometry) -> FocalSpot:
    """A round Gaussian spot that explains how wide the sharpest edges of the middle slice are.

    Any other blur, such as the scintillator's, counts towards it.
    """
    if geometry.beam == "parallel" or geometry.magnification < 1.001:
        raise InputError(
            "without magnification a focal spot does not blur; give the source's distances in the geometry"
        )
    covering = VoxelGrid.covering(geometry)
    image = fdk(
        projections, geometry, VoxelGrid((covering.shape[0], 1, covering.shape[2]), covering.voxel_mm), extend=True
    )
    sigma_px = edge_sigma_px(image[:, 0].detach().cpu().numpy())
    penumbra_px = FWHM_PER_SIGMA * math.sqrt(max(sigma_px**2 - _SYSTEM_VARIANCE, 0.01))
    fwhm_mm = penumbra_px * float(geometry.per_view("pixel_mm")[0, 0]) / (geometry.magnification - 1)
    spot = FocalSpot.gaussian(fwhm_mm)
    return FocalSpot(spot.intensity, spot.pixel_mm, "estimated from the scan's edges")


def edge_sigma_px(image: np.ndarray) -> float:
    """The standard deviation of the Gaussian that blurs the cleanest steps within the image's inscribed circle."""
    best: tuple[float, float] | None = None
    for reach in _REACHES_PX:
        sigmas, misfits = _fitted(_profiles(image, reach), reach)
        # A step needs level ground on both sides, or the flank of a thin wall would pass for one.
        is_step = (sigmas < reach / 2.8) & (misfits < 0.04)
        if is_step.sum() >= _FEWEST_EDGES:
            cleanest = np.argsort(misfits[is_step])[: max(_FEWEST_EDGES, is_step.sum() // 2)]
            found = (
                float(np.median(misfits[is_step][cleanest]) / math.sqrt(is_step.sum())),
                float(np.median(sigmas[is_step][cleanest])),
            )
            best = found if best is None else min(best, found)
    if best is None:
        raise InputError(
            "the middle slice has no clean edge from which to tell the focal spot; give its size with --spot-mm, "
            "or scan a solid rod at the same settings"
        )
    return best[1]


def _profiles(image: np.ndarray, reach: int) -> np.ndarray:
    """(edge, position): across the steepest places, each averaged a little along its edge."""
    slopes = np.stack([ndimage.gaussian_filter(image, reach / 4, order) for order in ((1, 0), (0, 1))])
    x, y = (np.arange(n) - (n - 1) / 2 for n in image.shape)
    steepness = np.hypot(*slopes) * (np.hypot(x[:, None], y) < min(image.shape) / 2 - reach - 3)
    is_peak = (steepness > 0.3 * steepness.max()) & (steepness > 0.97 * ndimage.maximum_filter(steepness, 5))
    points = np.argwhere(is_peak)
    points = points[np.random.RandomState(0).permutation(len(points))[:_CANDIDATES]].T
    normal = slopes[:, points[0], points[1]] / steepness[points[0], points[1]]
    across, along = np.linspace(-reach, reach, 41)[:, None], np.linspace(-1, 1, 5) * reach / 4
    tangent = np.stack([-normal[1], normal[0]])
    places = points[..., None, None] + normal[..., None, None] * across + tangent[..., None, None] * along
    profiles: np.ndarray = ndimage.map_coordinates(image, places, order=3, mode="nearest").mean(-1)
    return profiles


def _fitted(profiles: np.ndarray, reach: int) -> tuple[np.ndarray, np.ndarray]:
    """Each profile's best σ, and its RMS misfit over the step's height."""
    sigmas, centres = (
        grid.ravel() for grid in np.meshgrid(reach * np.geomspace(0.04, 0.6, 120), reach * np.linspace(-0.15, 0.15, 31))
    )
    steps = special.ndtr((np.linspace(-reach, reach, 41) - centres[:, None]) / sigmas[:, None])
    steps, profiles = (x - x.mean(1, keepdims=True) for x in (steps, profiles.astype(float)))
    lengths = np.linalg.norm(steps, axis=1)
    matches = profiles @ steps.T / lengths
    best, match = matches.argmax(1), matches.max(1)
    misfits = np.sqrt(((profiles**2).sum(1) - match**2).clip(0) / profiles.shape[1]) / (match / lengths[best]).clip(
        1e-30
    )
    return sigmas[best], misfits
