"""A sphere on any voxels, and seeds in the held-out liver."""

import numpy as np
import torch
from monai.data import MetaTensor

SPHERE_CENTRE_MM = np.array([12.3, -40.1, 205.6])
# The right lobe three times, the left lobe, and the large tumour between them.
LIVER_SEEDS = ((110, 260, 38), (90, 215, 16), (110, 240, 54), (215, 105, 26), (240, 180, 34))


def sphere(axes, radius_mm=25.0):
    """Values that fall through 0 at its surface, by 100 a millimetre. ``axes`` is the affine's 3 x 3 part."""
    shape = np.ceil(2.3 * radius_mm / np.linalg.norm(axes, axis=0)).astype(int)
    affine = np.eye(4)
    affine[:3, :3], affine[:3, 3] = axes, SPHERE_CENTRE_MM - axes @ (shape / 2 - 0.3)
    points = np.moveaxis(np.indices(shape), 0, -1) @ axes.T + affine[:3, 3]
    values = 100 * (radius_mm - np.linalg.norm(points - SPHERE_CENTRE_MM, axis=-1))
    return MetaTensor(torch.from_numpy(values).float()[None], affine=torch.from_numpy(affine))


def dice(one, other):
    return 2 * int(((one > 0) & (other > 0)).sum()) / int((one > 0).sum() + (other > 0).sum())
