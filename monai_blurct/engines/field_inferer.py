"""Reconstructing a scan by fitting a neural field to it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from monai.inferers import Inferer

from monai_blurct.data.projections.reader import ProjectionFile
from monai_blurct.engines.field_fit import FieldFit, fit_field
from monai_blurct.engines.field_settings import FieldSettings
from monai_blurct.engines.projection_job import ReconstructionJob
from monai_blurct.engines.reconstruction import Reconstruction, reconstruct_scan
from monai_blurct.errors import InputError
from monai_blurct.networks.attenuation_field import AttenuationField
from monai_blurct.tomography import ScanGeometry, ViewStream, VoxelGrid

METHODS = ("deblurtomo", "naf")


class FieldInferer(Inferer):
    """Takes an open ``ProjectionFile`` and a kind of field, and fits a new one.

    Args:
        job: where the fit's checkpoint is kept.
        method: "deblurtomo", or "naf", which is the same without ray correction.
        grid: the arguments of ``VoxelGrid.covering``.
        centre: correct the geometry with ``find_centre`` first.
    """

    def __init__(
        self,
        job: ReconstructionJob,
        settings: FieldSettings,
        method: str = "deblurtomo",
        grid: Mapping[str, Any] | None = None,
        centre: bool = False,
        device: str | torch.device = "cpu",
    ) -> None:
        if method not in METHODS:
            raise InputError(f"the method {method!r} is unknown; choose from {', '.join(METHODS)}")
        self.job, self.method, self.grid, self.centre, self.device = (
            job,
            method,
            dict(grid or {}),
            centre,
            torch.device(device),
        )
        self.settings = replace(settings, rays=0) if method == "naf" else settings

    def __call__(self, inputs: ProjectionFile, network: AttenuationField) -> Reconstruction:  # type: ignore[override]
        def solve(views: ViewStream, geometry: ScanGeometry, grid: VoxelGrid) -> FieldFit:
            with self.job.resumable() as checkpoint:
                return fit_field(views, geometry, grid, self.settings, network, checkpoint, self.device)

        choose_grid: Callable[[ScanGeometry], VoxelGrid] = lambda geometry: VoxelGrid.covering(geometry, **self.grid)  # noqa: E731
        return reconstruct_scan(inputs, choose_grid, self.method, self.centre, self.device, solve=solve)
