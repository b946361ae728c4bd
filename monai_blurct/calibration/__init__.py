"""Scans to profiles."""

from monai_blurct.calibration.pair import calibrate_pair
from monai_blurct.calibration.phantom import calibrate_phantom

__all__ = ["calibrate_pair", "calibrate_phantom"]
