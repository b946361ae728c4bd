"""Scans to profiles."""

from monai_blurct.calibration.pair import calibrate_pair

__all__ = ["calibrate_pair"]
