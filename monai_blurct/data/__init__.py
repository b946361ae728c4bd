"""Files to tensors, and back."""

from monai_blurct.data.profiles import load_profile, save_profile
from monai_blurct.data.scans import read_scan, write_scan
from monai_blurct.data.weights import load_weights, describe_weights

__all__ = ["describe_weights", "load_profile", "load_weights", "read_scan", "save_profile", "write_scan"]
