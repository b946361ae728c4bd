"""Simulated scans of a phantom or a volume."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from monai.transforms import Orientation
from torch import Tensor

from monai_blurct.data.scans import read_scan
from monai_blurct.errors import InputError
from monai_blurct.memory import check_memory
from monai_blurct.physics.solids import LARGEST_ATTENUATION_PER_MM, PHANTOMS, solid_phantom
from monai_blurct.tomography import Projector, ScanGeometry, VoxelGrid, project_solids, voxelize
from monai_blurct.tomography.frames import Frames
from monai_blurct.tomography.orientation import to_scanner
from monai_blurct.transforms.project import attenuation_from_hu

_PHANTOM_SHARE = 0.8


@dataclass(frozen=True)
class Subject:
    """A named phantom, or attenuation on a grid."""

    water_per_mm: float
    name: str = ""
    volume: tuple[Tensor, VoxelGrid] | None = None

    @classmethod
    def open(cls, source: str, water_per_mm: float, series: str | None = None, phase: int | None = None) -> Subject:
        """A volume in HU turns about the patient's long axis; one in 1/mm about its second axis, as RTK's does."""
        if not 0 < water_per_mm < math.inf:
            raise InputError("--water-per-mm must be positive; water is near 0.02")
        if source in PHANTOMS and not Path(source).exists():
            return cls(water_per_mm, source)
        if not Path(source).exists():
            raise InputError(f"{source}: it is no file, folder or phantom; the phantoms are {', '.join(PHANTOMS)}")
        labels = (("L", "R"), ("P", "A"), ("I", "S"))
        scan = Orientation("LPS", labels=labels)(read_scan(source, series, phase))
        axes = scan.affine[:3, :3].numpy() / scan.pixdim.numpy()  # type: ignore[attr-defined]
        if not np.allclose(axes.T @ axes, np.eye(3), atol=0.01):
            raise InputError(
                f"{source}: its slices are sheared, as by gantry tilt; resample it onto a square grid first"
            )
        values, voxel_mm = scan.as_subclass(Tensor)[0], scan.pixdim.tolist()  # type: ignore[attr-defined]
        if values.abs().max() < LARGEST_ATTENUATION_PER_MM:
            return cls(water_per_mm, volume=to_scanner(values, voxel_mm, 1))
        return cls(water_per_mm, volume=to_scanner(attenuation_from_hu(values, water_per_mm), voxel_mm, 2))

    def fitting_geometry(
        self,
        angles_deg: np.ndarray,
        beam: str,
        sad_mm: float | None,
        sdd_mm: float | None,
        detector_px: tuple[int, int] | None,
        pixel_mm: float | None,
    ) -> ScanGeometry:
        """What is not given is chosen so that the detector sees all of the subject."""
        radius, height, detail = 100.0, 100.0, 200 / 128
        if self.volume:
            grid = self.volume[1]
            x, y, z = np.array(grid.shape) * grid.voxel_mm / 2
            radius, height, detail = math.hypot(x, z), y, min(grid.voxel_mm[::2])
        zoom, widening, rising = 1.0, 1.0, 1.0
        if beam != "parallel":
            sad_mm = sad_mm or (sdd_mm / 1.5 if sdd_mm else max(1000.0, 4 * radius))
            sdd_mm = sdd_mm or 1.5 * sad_mm
            share = min(0.9, radius / sad_mm)
            zoom, widening, rising = sdd_mm / sad_mm, 1 / math.sqrt(1 - share**2), 1 / (1 - share)
        width, tall = 2 * radius * zoom * widening, 2 * height * (zoom * rising if beam == "cone" else 1)
        pixel_mm = pixel_mm or (width / detector_px[0] if detector_px else detail * zoom)
        rows = 1 if beam == "fan" or (self.volume and self.volume[1].shape[1] == 1) else math.ceil(tall / pixel_mm)
        return ScanGeometry(
            angles_deg.tolist(), detector_px or (math.ceil(width / pixel_mm), rows), pixel_mm, sad_mm, sdd_mm, beam
        )

    def project(self, geometry: ScanGeometry, radius_mm: float | None, device: torch.device) -> Tensor:
        check_memory(16 * math.prod(geometry.shape), f"a scan of {geometry.shape} pixels and views", "choose fewer")
        if self.volume:
            return Projector(geometry, self.volume[1])(self.volume[0].to(device)).cpu()
        return project_solids(
            solid_phantom(self.name, radius_mm or fitting_radius(geometry), self.water_per_mm), geometry
        )

    def truth(self, geometry: ScanGeometry, radius_mm: float | None) -> tuple[Tensor, VoxelGrid]:
        """A phantom's lies on the grid that a reconstruction gets by default."""
        if self.volume:
            return self.volume
        grid = VoxelGrid.covering(geometry)
        return self.sampled(grid, radius_mm or fitting_radius(geometry)), grid

    def sampled(self, grid: VoxelGrid, radius_mm: float) -> Tensor:
        check_memory(12 * math.prod(grid.shape), f"a grid of {grid}", "choose fewer voxels")
        return voxelize(solid_phantom(self.name, radius_mm, self.water_per_mm), grid)


def fitting_radius(geometry: ScanGeometry) -> float:
    return _PHANTOM_SHARE * max(map(abs, Frames.of(geometry).reach_mm()))
