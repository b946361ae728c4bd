"""The scans on which source deblurring is scored: the paper's geometry, and objects that were never trained on."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch.nn import functional

from benchmarks.common import DATA, OUTPUT
from monai_blurct.engines import SliceData
from monai_blurct.physics import FocalSpot
from monai_blurct.physics.microstructures import KINDS, microstructure
from monai_blurct.tomography import Projector, ScanGeometry, VoxelGrid, project_through_spot

GEOMETRY = ScanGeometry((np.arange(1024) * 360 / 1024).tolist(), (1024, 1), 0.1, 30, 600, "fan")
GRID = VoxelGrid((1024, 1, 1024), 0.005)
OBJECTS = (*KINDS, "patient 1", "patient 2")
THICKEST = 2.0
"""Each object is scaled so that this is its largest line integral."""


def image(name):
    """Values from 0 to 1. Training draws its seeds below 2³¹."""
    if name in KINDS:
        return torch.from_numpy(microstructure(name, (1024, 1024), 2**31 + 1))
    slices = SliceData(DATA / "ct" / "val", most_slices=3).training
    hu = slices[0 if name.endswith("1") else -1][0]
    enlarged = functional.interpolate(hu[None, None], (1024, 1024), mode="bicubic")[0, 0]
    axis = torch.arange(1024) - 511.5
    return ((enlarged + 1000) / 2000).clamp(0, 1) * (500 - torch.hypot(axis[:, None], axis)).clamp(0, 1)


def sinogram(name, spot_mm=0.0, points=None):
    """(column, 1, view) by equation 8, with each source point traced; by default as many as the paper has."""
    path = OUTPUT / "sinograms" / f"{name}-{spot_mm}{f'-{points}' if points else ''}.npy"
    if not path.exists():
        volume = image(name)[:, None]

        def project(geometry):
            return Projector(geometry, GRID)(volume)

        if spot_mm:
            points = points or math.ceil(spot_mm * (GEOMETRY.magnification - 1) / 0.1)
            lines = project_through_spot(project, GEOMETRY, FocalSpot.gaussian(spot_mm), False, points)
        else:
            lines = project(GEOMETRY)
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, lines.numpy())
    return torch.from_numpy(np.load(path))
