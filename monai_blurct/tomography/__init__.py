"""Scan geometry, projection and reconstruction."""

from monai_blurct.tomography.analytic import fdk
from monai_blurct.tomography.blind import BlindFit, fit_blind
from monai_blurct.tomography.centre import CentreFit, find_centre
from monai_blurct.tomography.geometry import ScanGeometry
from monai_blurct.tomography.iterative import asd_pocs, sart_tv
from monai_blurct.tomography.projector import Projector, project_solids, voxelize
from monai_blurct.tomography.source_deblur import DeblurredViews
from monai_blurct.tomography.spot_projection import project_through_spot
from monai_blurct.tomography.views import ViewStream
from monai_blurct.tomography.voxel_grid import VoxelGrid

__all__ = [
    "BlindFit",
    "CentreFit",
    "DeblurredViews",
    "Projector",
    "ScanGeometry",
    "ViewStream",
    "VoxelGrid",
    "asd_pocs",
    "fdk",
    "find_centre",
    "fit_blind",
    "project_solids",
    "project_through_spot",
    "sart_tv",
    "voxelize",
]
