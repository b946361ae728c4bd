"""Pairs of point-source and large-spot projections, for training without paired scans."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from monai_blurct.physics.first_estimate import FirstEstimate
from monai_blurct.physics.focal_spot import FocalSpot
from monai_blurct.physics.grid import fast_length
from monai_blurct.physics.microstructures import KINDS, microstructure
from monai_blurct.physics.penumbra import Penumbra
from monai_blurct.physics.projection_spectrum import fit_spectrum
from monai_blurct.physics.slice_estimate import SliceEstimate
from monai_blurct.tomography import Projector, ScanGeometry, VoxelGrid

Random = np.random.RandomState
_COLUMNS, _DENSE_VIEWS, _RADIOGRAPH_PX, _SLAB_PX = 640, 896, 352, 32
# The margin that the periodic blur spoils, in columns and in dense views.
_MARGIN_PX = 32


@dataclass(frozen=True)
class Pair:
    """(column, view or row) planes, and the blur as the method is told it."""

    sharp: Tensor
    blurred: Tensor
    penumbra: Penumbra
    true: Penumbra
    noise: float = 0.0
    """The noise's variance where the object is."""
    scale: float = 1.0
    """What the specimen's values were multiplied by."""


@dataclass(frozen=True)
class Specimen:
    """An image in 1/pixel, the size of its voxels, and its sinogram, with views so close that nothing moves a pixel."""

    image: Tensor
    voxel_px: float
    sinogram: Tensor


def specimen(random: Random, image_hu: Tensor | None = None) -> Specimen:
    """From a slice in any unit, or a part of it; or else a generated object."""
    if image_hu is None:
        side = round(_COLUMNS * random.uniform(1.0, 1.4))
        image = torch.from_numpy(microstructure(random.choice(list(KINDS)), (side, side), random.randint(2**31)))
    else:
        side = max(min(min(image_hu.shape), 64), round(min(image_hu.shape) * min(1.0, random.uniform(0.45, 1.1))))
        i, j = (round((n - side) * random.beta(3, 3)) for n in image_hu.shape)
        # Reconstructions in 1/mm or in grey levels have air near 0.
        is_hu = image_hu.min() < -100 and image_hu.quantile(0.02) < -0.1 * image_hu.max()
        image = (image_hu + 1000).clamp(0, 4000) if is_hu else image_hu.clamp(min=0)
        image = image[None, None, i : i + side, j : j + side]
        image = functional.interpolate(image, (_COLUMNS, _COLUMNS), mode="bicubic", antialias=True)[0, 0]
        image = image * _disc(image.shape, random.uniform(0.9, 1))
    start, zoom = random.uniform(0, 360), random.uniform(1, 1.4) if random.rand() < 0.15 else 1.0
    angles = start + np.degrees(np.arange(_DENSE_VIEWS) * 2 / _COLUMNS / zoom)
    geometry = ScanGeometry(angles.tolist(), (_COLUMNS, 1), 2.0, 6 * _COLUMNS, 12 * _COLUMNS, "fan")
    grid = VoxelGrid((image.shape[0], 1, image.shape[1]), zoom * _COLUMNS / max(image.shape))
    sinogram = Projector(geometry, grid)(image[:, None])[:, 0]
    largest = sinogram.max().clamp(min=1e-9)
    return Specimen(image / largest, grid.voxel_mm[0], (sinogram / largest).contiguous())


def slab_radiographs(random: Random) -> Tensor:
    """(view, column, row) of a thin generated object. Several of them in a row make a thick one."""
    shape = (_RADIOGRAPH_PX, _RADIOGRAPH_PX, _SLAB_PX)
    volume = microstructure(random.choice(list(KINDS)), shape, random.randint(2**31), random.uniform(8, 45))
    geometry = ScanGeometry(random.uniform(-20, 20, 3).tolist(), shape[:2], 1.7, 2000, 4000)
    return Projector(geometry, VoxelGrid(shape, 1.0))(torch.from_numpy(volume)).permute(2, 0, 1) / _SLAB_PX


def sinogram_pair(dense: Tensor, views: int, penumbra_px: float, random: Random) -> Pair:
    """Equation 8: the weighted sum, over source points, of the sinogram as each sees it.

    A shifted source point sees what the nominal one sees at another angle and column, so the sum is taken by
    shifting ``dense``. Thinning its views then gives scans with any number of them.
    """
    stride = min(round(math.exp(random.normal(0.95, 0.6))) or 1, (dense.shape[1] - 2 * _MARGIN_PX) // views)
    count = stride * views + 2 * _MARGIN_PX
    first, depth_share = random.randint(dense.shape[1] - count + 1), 0.3 * random.rand() ** 1.5
    sharp = dense[:, first : first + count].flip([axis for axis in (0, 1) if random.rand() < 0.5])
    sharp = functional.pad(sharp.T[None], [_MARGIN_PX] * 2, "replicate")[0].T * (scale := _thickest(random))
    true, told = _spots(random)
    if random.rand() < 0.25:
        true = _as_points(true, math.ceil(penumbra_px * random.uniform(1, 3)) + 2)
    slant = depth_share * random.choice([-1, 1])
    along_line = np.fft.fftfreq(len(sharp))[:, None] + slant * np.fft.rfftfreq(count)
    table = np.linspace(-0.7, 0.7, 2801)
    transfer = np.interp(along_line, table, Penumbra(true, (penumbra_px,)).profile_transfer(0, table))
    is_exact = random.rand() < 0.3
    blurred = -_filtered(torch.exp(-sharp), transfer).clamp(min=1e-4).log() if is_exact else _filtered(sharp, transfer)
    kept = slice(_MARGIN_PX, -_MARGIN_PX), slice(_MARGIN_PX, -_MARGIN_PX, stride)
    penumbra = Penumbra(told, (penumbra_px,), slant / stride * (random.rand() < 0.9), stride, depth_share)
    measured = _measured(blurred[kept], random, has_stripes=random.rand() < 0.2)
    noise = float((measured - blurred[kept])[_COLUMNS // 4 : -_COLUMNS // 4].square().mean())
    return Pair(sharp[kept], measured, penumbra, Penumbra(true, (penumbra_px,)), noise, scale)


def slice_pair(
    source: Specimen, pair: Pair, first: FirstEstimate, random: Random
) -> tuple[SliceEstimate, Tensor, Tensor]:
    """The back-projections of a whole turn of ``pair``: through the carrier filter, and the first estimate's error.

    By the projection-slice theorem they are the image under the same filters, turned about the origin.
    """
    slices = SliceEstimate(first, math.pi * _COLUMNS / pair.penumbra.sweep_px)
    side = fast_length(math.ceil(len(source.image) * source.voxel_px / slices.voxel_px) + 8)
    padded = round(side * slices.voxel_px / source.voxel_px)
    spectrum = torch.fft.rfft2(source.image * pair.scale, (padded, padded), norm="forward")
    half, sharp = (min(side, padded) - 1) // 2, torch.zeros(side, side // 2 + 1, dtype=spectrum.dtype)
    for rows in (slice(half + 1), slice(-half, None)):
        sharp[rows, : half + 1] = spectrum[rows, : half + 1]
    frequency, table = slices.frequencies(side), np.linspace(0, 0.75, 751)
    sharp *= torch.from_numpy(np.sinc(0.9 * frequency * source.voxel_px) ** 2).float()
    strength = np.exp(0.25 * np.sin(np.arange(side) * random.uniform(0, 0.04) + random.uniform(0, 7)))
    white = torch.from_numpy(random.standard_normal((side, side)) * strength).float()
    noise = torch.from_numpy(np.sqrt(math.pi * frequency * pair.noise / slices.views) / slices.voxel_px).float()
    noise = noise * torch.fft.rfft2(white, norm="forward")
    true = pair.true.profile_transfer(0, table)

    def through(name: str) -> Tensor:
        response = slices.response(name, table)
        passed, gain = (
            torch.from_numpy(np.interp(frequency, table, x)).float() for x in ((response * true).real, np.abs(response))
        )
        return sharp * passed + noise * gain

    carried, error = (
        torch.fft.irfft2(x, (side, side), norm="forward") for x in (through("carrier"), sharp - through("wiener"))
    )
    return slices, carried, error


def radiograph_pair(slabs: Sequence[Tensor], penumbra_px: float, random: Random) -> Pair:
    """Equation 8 for slabs at several depths, each with the penumbra of its own depth."""
    (true, told), depth_share = _spots(random), 0.25 * random.rand() ** 1.5
    scales = (penumbra_px, penumbra_px * math.exp(random.normal(0, 0.15)))
    sharp = blurred = torch.zeros(())
    thickest = _thickest(random) / len(slabs)
    for slab in slabs:
        layer = functional.pad(torch.rot90(slab, random.randint(4))[None], [_MARGIN_PX] * 4, "reflect")[0] * thickest
        penumbra = Penumbra(true, scales).scaled(1 + depth_share * random.uniform(-0.8, 0.8))
        transfer = penumbra.transfer(np.fft.fftfreq(len(layer)), np.fft.rfftfreq(len(layer)))
        sharp, blurred = sharp + layer, blurred + _filtered(layer, transfer)
    kept = (slice(_MARGIN_PX, -_MARGIN_PX),) * 2
    return Pair(
        sharp[kept],
        _measured(blurred[kept], random),
        Penumbra(told, scales, depth_share=depth_share),
        Penumbra(true, scales),
    )


def first_estimate(pair: Pair) -> FirstEstimate:
    """As a restoration would make it, from the blurred planes alone."""
    columns, rows = pair.blurred.shape
    return FirstEstimate((columns, rows), pair.penumbra, fit_spectrum(pair.blurred[None], pair.penumbra))


def _spots(random: Random) -> tuple[FocalSpot, FocalSpot]:
    """The true spot, about 1 mm wide, and the one that its user believes in."""
    if random.rand() < 0.15:
        spot = FocalSpot.two_lobed(1, 1, random.uniform(0.3, 0.7), random.uniform(0.6, 1.6))
        return spot, spot if random.rand() < 0.8 else FocalSpot.gaussian(1)
    told = FocalSpot.gaussian(1)
    width = math.exp(random.normal(0, 0.06)) if random.rand() < 0.1 else 1.0
    is_inside = np.abs(told.positions_mm[0]) <= (random.uniform(0.5, 1.4) if random.rand() < 0.2 else 2)
    return FocalSpot(told.intensity * np.outer(is_inside, is_inside), [mm * width for mm in told.pixel_mm]), told


def _as_points(spot: FocalSpot, count: int) -> FocalSpot:
    """Sampled at a few source points, as the paper and other simulators have it."""
    points, weights = spot.source_points(count, 1)
    intensity = np.zeros((257, 1))
    np.add.at(intensity[:, 0], np.round(128 + 64 * points[:, 0]).astype(int).clip(0, 256), weights)
    return FocalSpot(intensity, (1 / 64, 1 / 64))


def _thickest(random: Random) -> float:
    return float(random.uniform(0.4, 3))


def _filtered(plane: Tensor, transfer: np.ndarray) -> Tensor:
    blurred: Tensor = torch.fft.irfft2(
        torch.fft.rfft2(plane) * torch.from_numpy(transfer.astype(np.complex64)), plane.shape
    )
    return blurred


def _measured(lines: Tensor, random: Random, has_stripes: bool = False) -> Tensor:
    """With photon noise, which a scintillator may spread, and detector gains that make rings."""
    if random.rand() < 0.4:
        return lines
    photons = 10 ** random.uniform(3, 6.5)
    white = torch.from_numpy(random.standard_normal((len(lines) + 2, lines.shape[1])).astype(np.float32))
    spread = random.uniform(0, 0.3) * (random.rand() < 0.3)
    noise = white[1:-1] + spread * (white[2:] + white[:-2])
    stripes = torch.from_numpy(random.standard_t(4, (len(lines), 1))).float() * random.uniform(0, 0.4) * has_stripes
    return lines + (noise * (lines / 2).exp() + stripes) / math.sqrt(photons)


def _disc(shape: Sequence[int], share: float) -> Tensor:
    """Its rim is soft, or it would be the sharpest edge of a slice."""
    x, y = (torch.arange(n) - (n - 1) / 2 for n in shape)
    return (share * max(shape) / 2 - 1 - torch.hypot(x[:, None], y)).div(24).clamp(0, 1).mul(math.pi / 2).sin().square()
