"""Networks, with no file access."""

from monai_blurct.networks.direct_unet import DirectUNet
from monai_blurct.networks.modl import MoDL

__all__ = ["DirectUNet", "MoDL"]
