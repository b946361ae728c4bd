"""Scans to profiles."""

from monai_blurct.calibration.edge_spot import spot_from_edges
from monai_blurct.calibration.pair import calibrate_pair
from monai_blurct.calibration.phantom import calibrate_phantom
from monai_blurct.calibration.psf import PSFCalibration, calibrate_psf
from monai_blurct.calibration.spot import SpotCalibration, calibrate_spot

__all__ = [
    "PSFCalibration",
    "SpotCalibration",
    "calibrate_pair",
    "calibrate_phantom",
    "calibrate_psf",
    "calibrate_spot",
    "spot_from_edges",
]
