"""Files to tensors, and back."""

from monai_blurct.data.catalogue import catalogue_profile, kernel_catalogue, load_mtf
from monai_blurct.data.fields import FittedField, read_field, save_field
from monai_blurct.data.mtf_files import read_mtf, save_mtf
from monai_blurct.data.profiles import load_profile, save_profile
from monai_blurct.data.projections.geometry_files import read_geometry, save_geometry
from monai_blurct.data.projections.reader import ProjectionFile
from monai_blurct.data.projections.writer import write_projections
from monai_blurct.data.radiographs import read_radiograph
from monai_blurct.data.scans import read_scan, write_scan
from monai_blurct.data.spot_files import read_psf, read_spot, save_psf, save_spot
from monai_blurct.data.weights import describe_weights, load_weights

__all__ = [
    "FittedField",
    "ProjectionFile",
    "catalogue_profile",
    "describe_weights",
    "kernel_catalogue",
    "load_mtf",
    "load_profile",
    "load_weights",
    "read_field",
    "read_geometry",
    "read_mtf",
    "read_psf",
    "read_radiograph",
    "read_scan",
    "read_spot",
    "save_field",
    "save_geometry",
    "save_mtf",
    "save_profile",
    "save_psf",
    "save_spot",
    "write_projections",
    "write_scan",
]
