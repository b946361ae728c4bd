"""The image-domain kernel of a focal spot, through the projector and FBP (Hu et al., equation 10)."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from monai_blurct.errors import InputError
from monai_blurct.physics.focal_spot import FocalSpot
from monai_blurct.physics.psf import PSF, isocentre_scale
from monai_blurct.progress import with_progress
from monai_blurct.tomography import Projector, ScanGeometry, VoxelGrid, fdk
from monai_blurct.tomography.coverage import Arc, check_degrees
from monai_blurct.tomography.frames import Frames

logger = logging.getLogger(__name__)
_MOST_VIEWS = 240
_RAYS_PER_PIXEL = 4
_MOST_SOURCE_POINTS = 41
_MOST_SAMPLES = 161
_LARGEST_VARIATION = 0.1


@dataclass(frozen=True)
class PSFCalibration:
    """The kernel, averaged over the radii; and per radius, the MTF50 in cycles/mm along the radius and across it."""

    psf: PSF
    radii_mm: list[float]
    radial_mtf50: list[float]
    tangential_mtf50: list[float]
    axial_mtf50: float

    @property
    def variation(self) -> float:
        """The largest departure of an MTF50 from the centre's, as a share of it."""
        values = np.array([self.radial_mtf50, self.tangential_mtf50])
        return float(np.abs(values / values[:, :1] - 1).max())


def calibrate_psf(
    spot: FocalSpot,
    geometry: ScanGeometry,
    voxel_mm: float | Sequence[float] | None = None,
    window: str = "ramp",
    cutoff: float = 1.0,
    radius_mm: float | None = None,
) -> PSFCalibration:
    """The whole blur of a point: the spot, the detector's pixels, the filter and the back-projector's interpolation.

    Args:
        voxel_mm: one size, or those across, across and along the axis. By default a pixel's size at the isocentre.
        radius_mm: how far from the axis the kernel has to hold; by default 80% of the field of view.
    """
    if geometry.beam == "parallel":
        raise InputError("a parallel beam has no focal spot; give the source's distances")
    check_degrees(geometry.per_view("angles_deg"))
    frames, scale = (
        Frames.of(geometry),
        isocentre_scale(*(float(geometry.per_view(d).mean()) for d in ("sad_mm", "sdd_mm"))),
    )
    pixel_mm, row_mm = geometry.per_view("pixel_mm")[0] / geometry.magnification
    widest_mm = max(map(abs, frames.reach_mm()))
    radius_mm = 0.8 * widest_mm if radius_mm is None else radius_mm
    voxels = np.resize(pixel_mm if voxel_mm is None else voxel_mm, 3).astype(float)
    if not 0 < radius_mm < widest_mm or not all(0 < mm < math.inf for mm in voxels):
        raise InputError(
            f"the voxel size must be positive, and the radius within the field of view's {widest_mm:.4g} mm"
        )
    response = _PointResponse(spot, geometry, scale, radius_mm, window, cutoff)
    # On the axis itself a point would meet every view at one place within a pixel.
    radii = [min(3 * pixel_mm, radius_mm / 4), radius_mm / 2, radius_mm]
    is_closed = Arc(frames.source_angles).is_closed
    places = [(radius, turn) for radius in radii for turn in range(1 if is_closed else 4)]
    images = np.stack([response.at(*place) for place in with_progress(places, "Tracing")]).reshape(
        3, -1, *response.grid_shape
    )
    turned = [np.rot90(images, turn, (2, 4)) for turn in range(4 if is_closed else 1)]
    mean = np.mean(turned, (0, 1, 2))

    def transfer(x: np.ndarray, z: np.ndarray, y: np.ndarray, image: np.ndarray = mean) -> np.ndarray:
        # A row's aperture, and linear interpolation between rows. The kernel's second axis runs against z.
        rows = np.sinc(y * row_mm) ** 3 if frames.beam == "cone" else np.ones_like(y)
        spectrum: np.ndarray = response.spectrum(image, x, -z, y if frames.beam == "cone" else 0 * y) * rows
        return spectrum

    def mtf50(image: np.ndarray, axis: int) -> float:
        frequency = np.linspace(0, 1 / min(pixel_mm, row_mm), 600)
        x, z, y = (frequency if other == axis else np.zeros(1) for other in range(3))
        curve = np.abs(transfer(x, z, y, image)).ravel()
        return float(np.interp(-0.5, -np.minimum.accumulate(curve / curve[0]), frequency))

    reach_mm = [response.reach_mm - 4 * pixel_mm] * 2 + [scale * spot.reach_mm[1] + 1.5 * row_mm]
    psf = PSF.from_transfer(
        transfer, reach_mm, voxels.tolist(), f"a spot of {spot}, through FBP with the {window} filter"
    )
    radial, tangential = ([mtf50(image, axis) for image in images[:, 0]] for axis in (0, 1))
    found = PSFCalibration(psf, radii, radial, tangential, mtf50(mean, 2))
    if found.variation > _LARGEST_VARIATION:
        logger.warning(
            "The MTF50 changes by %.0f%% within %.3g mm of the axis, so one kernel is not enough. Make one "
            "for a smaller "
            "--radius-mm, and trust the result only there.",
            *(100 * found.variation, radius_mm),
        )
    return found


class _PointResponse:
    """A point's FBP image for each of a line of source points across the axis, as (x, source point, z)."""

    def __init__(
        self, spot: FocalSpot, geometry: ScanGeometry, scale: float, radius_mm: float, window: str, cutoff: float
    ) -> None:
        self.spot, self.scale, self.filter = spot, scale, (window, cutoff)
        some = geometry.subset(np.unique(np.linspace(0, geometry.views - 1, _MOST_VIEWS).round().astype(int)))
        flat = dict.fromkeys(("detector_roll_deg", "detector_pitch_deg", "in_plane_deg", "out_of_plane_deg"), 0.0)
        self.geometry = replace(some, beam="fan", detector_px=(geometry.detector_px[0], 1), **flat)  # type: ignore[arg-type]
        self.pixel_mm = float(geometry.per_view("pixel_mm")[0, 0]) / geometry.magnification
        count = min(_MOST_SOURCE_POINTS, 2 * math.ceil(3 * scale * spot.reach_mm[0] / self.pixel_mm) + 1)
        self.offsets_mm = np.linspace(-spot.reach_mm[0], spot.reach_mm[0], count)
        self.shares = np.stack([np.interp(spot.positions_mm[0], self.offsets_mm, unit) for unit in np.eye(count)])
        nearest = scale + radius_mm / float(geometry.per_view("sdd_mm").min())
        self.reach_mm = nearest * spot.reach_mm[0] + (4 + 3 / max(cutoff, 0.05)) * self.pixel_mm
        self.sample_mm = max(self.pixel_mm / 2, 2 * self.reach_mm / (_MOST_SAMPLES - 1))
        self.point_mm = self.pixel_mm / 2
        size = 2 * math.ceil(self.reach_mm / self.sample_mm) + 1
        self.grid_shape = size, count, size

    def at(self, radius_mm: float, quarter_turns: int) -> np.ndarray:
        place = radius_mm * 1j**quarter_turns
        centre, (columns, _), pitch = (
            (place.real, 0, place.imag),
            self.geometry.detector_px,
            self.geometry.per_view("pixel_mm")[0, 0],
        )
        fine = replace(self.geometry, detector_px=(columns * _RAYS_PER_PIXEL, 1), pixel_mm=pitch / _RAYS_PER_PIXEL)
        rows = []
        for offset in self.offsets_mm:
            moved = replace(fine, source_offset_mm=(fine.per_view("source_offset_mm") + np.array([offset, 0])).tolist())
            sinogram = Projector(moved, VoxelGrid(1, self.point_mm, centre))(torch.ones(1, 1, 1))
            rows.append(sinogram.reshape(columns, _RAYS_PER_PIXEL, -1).mean(1))
        offsets = (self.geometry.per_view("detector_offset_mm") * (1, 0)).tolist()
        stack = replace(
            self.geometry,
            detector_px=(columns, len(rows)),
            pixel_mm=(pitch, self.sample_mm),
            detector_offset_mm=offsets,
            source_offset_mm=(self.geometry.per_view("source_offset_mm") * (1, 0)).tolist(),
        )
        images = fdk(torch.stack(rows, 1), stack, VoxelGrid(self.grid_shape, self.sample_mm, centre), *self.filter)
        # The ramp's ripples never end, so they are faded out.
        axis = np.linspace(-1, 1, self.grid_shape[0])
        fade = (
            np.sin(math.pi / 2 * ((1 - np.hypot(axis[:, None], axis)) * self.reach_mm / (4 * self.pixel_mm)).clip(0, 1))
            ** 2
        )
        faded: np.ndarray = images.numpy() * fade[:, None]
        return faded

    def spectrum(self, images: np.ndarray, x: np.ndarray, z: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Of the whole spot's image on a lattice of frequencies, without the width of the point itself."""
        positions = (np.arange(len(images)) - len(images) // 2) * self.sample_mm
        first, second = (
            np.exp(-2j * math.pi * np.outer(f, positions))
            * ((np.abs(f) * self.sample_mm < 0.5) / np.sinc((f * self.point_mm).clip(-0.5, 0.5)) ** 2)[:, None]
            for f in (x, z)
        )
        along = self.shares @ self.spot.intensity @ self.spot.waves(1, -self.scale * y).T
        spectrum: np.ndarray = np.einsum("ax,xjz,bz,jc->abc", first, images, second, along, optimize=True)
        return spectrum / (images.sum((0, 2)) @ self.shares @ self.spot.profiles[0])
