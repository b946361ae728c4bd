"""Files to tensors, and back."""

from monai_blurct.data.catalogue import catalogue_profile, kernel_catalogue, load_mtf
from monai_blurct.data.mtf_files import read_mtf, save_mtf
from monai_blurct.data.profiles import load_profile, save_profile
from monai_blurct.data.projections.geometry_files import read_geometry, save_geometry
from monai_blurct.data.projections.reader import ProjectionFile
from monai_blurct.data.projections.writer import write_projections
from monai_blurct.data.scans import read_scan, write_scan
from monai_blurct.data.weights import describe_weights, load_weights

__all__ = [
    "ProjectionFile",
    "catalogue_profile",
    "describe_weights",
    "kernel_catalogue",
    "load_mtf",
    "load_profile",
    "load_weights",
    "read_geometry",
    "read_mtf",
    "read_scan",
    "save_geometry",
    "save_mtf",
    "save_profile",
    "write_projections",
    "write_scan",
]
