"""From a scan's files to a volume."""

from __future__ import annotations

import logging
import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from monai.data import MetaTensor
from torch import Tensor

from monai_blurct import __version__, keys
from monai_blurct.data.dicom.headers import new_uid
from monai_blurct.data.projections.reader import ProjectionFile
from monai_blurct.data.projections.writer import ARRAY_ENDINGS, write_array
from monai_blurct.data.scans import Destination, is_dicom_destination, write_unstaged
from monai_blurct.engines.field_fit import FieldFit
from monai_blurct.engines.source_inferer import SourceDeblurring
from monai_blurct.errors import InputError, about
from monai_blurct.memory import check_memory
from monai_blurct.sampling import spread
from monai_blurct.tomography import BlindFit, CentreFit, ScanGeometry, ViewStream, VoxelGrid, find_centre, fit_blind
from monai_blurct.tomography.analytic import SMALLER_GRID
from monai_blurct.tomography.coverage import Coverage, check_degrees
from monai_blurct.tomography.frames import Frames
from monai_blurct.transforms.reconstruct import METHODS, as_image

logger = logging.getLogger(__name__)
_CHECKED_PIXELS = 2**24


@dataclass
class Reconstruction:
    """Attenuation as (x, y, z), with what it was made from."""

    volume: Tensor
    grid: VoxelGrid
    geometry: ScanGeometry
    facts: dict[str, str]
    fit: BlindFit | FieldFit | None = None


def reconstruct_scan(
    scan: ProjectionFile,
    choose_grid: Callable[[ScanGeometry], VoxelGrid],
    method: str,
    centre: bool,
    device: torch.device,
    solve: Callable[[ViewStream, ScanGeometry, VoxelGrid], FieldFit] | None = None,
    deblur: Callable[[ScanGeometry], SourceDeblurring] | None = None,
    **options: Any,
) -> Reconstruction:
    """``solve`` stands in for a method of ``METHODS``. ``deblur`` gives the views to use in place of the scan's."""
    with about(scan.path):
        geometry, facts = scan.geometry, {}
        check_degrees(geometry.per_view("angles_deg"))
        _check_room(choose_grid(geometry))
    samples = scan.read(spread(range(geometry.views), 12 if math.prod(scan.shape[:2]) < 2**20 else 4))
    with about(scan.path):
        _note_axis(samples, geometry)
        if centre:
            found = find_centre(scan, geometry)
            geometry, facts["Centre"] = found.geometry, _described(found)
        coverage, grid = Coverage(Frames.of(geometry).squared_up()), choose_grid(geometry)
        _check_room(grid)
        if not centre:
            _note_centre(scan)
        if method == "fdk" and not options.get("extend"):
            _note_truncation(samples, coverage)
        deblurred = deblur(geometry) if deblur else None
        views: ViewStream = deblurred.views if deblurred else scan
        fit: BlindFit | FieldFit | None = None
        if solve:
            fit = solve(views, geometry, grid)
            volume = fit.field.sample()
            resumed = f", resumed after step {fit.resumed_at}" * (fit.resumed_at > 0)
            facts["Fit"] = f"{fit.iterations} steps in {fit.seconds / 60:.1f} minutes{resumed}"
        elif method == "blind":
            fit = fit_blind(views, geometry, grid, device=device, **options)
            volume = fit.volume
        else:
            volume = METHODS[method](views, geometry, grid, device=device, **options)
    facts |= deblurred.facts if deblurred else {}
    facts |= {"Blur": str(fit.blur)} if fit and method != "naf" else {}
    beam = f"{geometry.beam} beam, {coverage}, {geometry.detector_px[0]} x {geometry.detector_px[1]} pixels"
    settings = "".join(f", {key} {value}" for key, value in options.items())
    return Reconstruction(
        volume.cpu(),
        grid,
        geometry,
        {"Scan": beam, "Values": scan.description, **facts, "Method": method + settings, "Grid": str(grid)},
        fit,
    )


def is_folder_output(path: Path, water_per_mm: float | None) -> bool:
    if water_per_mm is not None and not 0 < water_per_mm < math.inf:
        raise InputError("--water-per-mm must be positive; water is near 0.02")
    is_folder = path.suffix.lower() not in ARRAY_ENDINGS and is_dicom_destination(path)
    if is_folder and water_per_mm is None:
        raise InputError(
            f"{path}: a name with no ending is a DICOM folder, which holds HU; give --water-per-mm (near 0.02), "
            "or end the name in .nii.gz, .mha, .nrrd or .tif"
        )
    return is_folder


def write_volume(volume: Tensor, grid: VoxelGrid, path: Path, water_per_mm: float | None, derivation: str) -> None:
    """Into a staged path. HU, and TIFF's pages, lie as a patient's slices do; attenuation lies as RTK's does."""
    is_tiff = path.suffix.lower() in (".tif", ".tiff")
    image: MetaTensor = as_image(volume[None], grid, 2 if is_tiff or water_per_mm else 1, water_per_mm)
    if path.suffix.lower() in ARRAY_ENDINGS:
        write_array(path, image.as_tensor()[0].numpy().T, image.pixdim.tolist()[::-1])
        return
    image.meta[keys.DERIVATION] = f"{derivation} by monai-blurct {__version__}."
    write_unstaged(image, Destination(path, new_uid() if os.path.isdir(path) else ""))


def _check_room(grid: VoxelGrid) -> None:
    """Saving takes a second copy."""
    check_memory(8 * math.prod(grid.shape) + 2**29, f"a grid of {grid}", SMALLER_GRID)


def _described(fit: CentreFit) -> str:
    offset = fit.geometry.per_view("detector_offset_mm").mean(0)
    text = f"the axis lies {fit.shift_px:+.2f} pixels from where the geometry has it"
    text += f" (detector_offset_mm: [{offset[0]:.5g}, {offset[1]:.5g}] fits)"
    text += f"; the detector is rolled by {fit.roll_deg:+.2f}°" * (fit.roll_deg != 0)
    return text + "; the angles were negated, as the scan turns the other way" * fit.is_reversed


def _note_centre(scan: ProjectionFile) -> None:
    """A wrong centre or direction gives a plausible volume with doubled edges, so it is worth a few views to check."""
    views = min(180, _CHECKED_PIXELS // math.prod(scan.shape[:2]))
    try:
        fit = find_centre(scan, scan.geometry, max(views, 45), roll=False)
    except InputError:
        return
    if fit.mismatch < 0.6 * fit.given_mismatch - 0.01 and (fit.is_reversed or abs(fit.shift_px) > 0.75):
        logger.warning(
            "The volume is probably blurred or doubled, because %s. --find-centre corrects that.",
            _described(fit).replace("were", "must be"),
        )


def _note_axis(samples: Tensor, geometry: ScanGeometry) -> None:
    """A slice's total stays the same as it turns, so the sums across the axis change least."""
    if min(samples.shape[:2]) >= 16 and Frames.of(geometry).is_upright and samples.shape[2] >= 4:
        across, along = (float(samples.mean(axis).std(-1).mean()) for axis in (0, 1))
        if across > 2.5 * along and across > 0.005 * float(samples.abs().mean()):
            logger.warning("The object seems to turn about the other image axis. If so, change --axis.")


def _note_truncation(samples: Tensor, coverage: Coverage) -> None:
    profile = np.median(samples.mean(1).numpy(), axis=1)
    edges = [profile[0], profile[-1]]
    is_cut = [edges[coverage.far_side > 0]] if coverage.is_displaced else edges
    if max(is_cut) > 0.25 * profile.max() > 0:
        logger.warning("The object reaches past the detector, so values rise towards the rim. --extend lessens that.")
