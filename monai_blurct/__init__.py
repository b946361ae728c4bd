"""Model and remove CT blur with MONAI. Importing this module does not import torch."""

from monai_blurct.errors import InputError

__version__ = "0.1.0"
__all__ = ["InputError", "__version__"]
