"""Small micro-CT scans, traced ray by ray from each point of a focal spot."""

from functools import cache

import numpy as np
import torch

from monai_blurct.physics import FocalSpot, Solid
from monai_blurct.tomography import ScanGeometry, VoxelGrid, fdk, project_solids, project_through_spot

FAN = ScanGeometry(np.arange(300) * 1.2, (224, 1), 0.1, 10, 200, "fan")
CONE = ScanGeometry(np.arange(0, 360, 60), (112, 96), 0.2, 10, 200)
SPOT = FocalSpot.gaussian(0.04)


def specimen(is_flat):
    """A ball with pores and dense grains, like nothing that was trained on."""
    random, solids = np.random.RandomState(5), [Solid.ball((0, 0, 0), 0.44, 1.0)]
    for turn in np.arange(9) * 2.4:
        distance = 0.1 * (1 + turn / 2.4) ** 0.5
        centre = (distance * np.cos(turn), 0 if is_flat else random.uniform(-0.15, 0.15), distance * np.sin(turn))
        solids.append(Solid.ball(centre, random.uniform(0.03, 0.07), random.choice([-1.0, 1.0])))
    return solids


@cache
def projections(geometry=FAN, spot=None, exact=False):
    def project(views):
        return project_solids(specimen(geometry.beam == "fan"), views, 3 if spot is None else 1)

    return (
        project(geometry)
        if spot is None
        else project_through_spot(project, geometry, spot, exact, 33 if geometry.beam == "fan" else 11)
    )


def slice_error(lines, geometry=FAN):
    """The RMS difference between its FBP and that of the point source's scan."""
    return float(fdk(lines - projections(geometry), geometry, VoxelGrid((200, 1, 200), 0.005)).square().mean().sqrt())


def best_wiener(lines, geometry, spot, error):
    """The least error of a plain Wiener filter, with its strength tuned on the truth."""
    axes = (0,) if geometry.beam == "fan" else (0, 1)
    sigmas = [spot.fwhm_mm[axis] / 2.355 * (geometry.magnification - 1) / geometry.pixel_mm[axis] for axis in axes]
    exponents = [
        2 * (np.pi * sigma * torch.fft.fftfreq(lines.shape[axis])) ** 2
        for axis, sigma in zip(axes, sigmas, strict=True)
    ]
    transfer = torch.exp(-(exponents[0][:, None] + (exponents[1] if len(axes) > 1 else 0)))[..., None]
    spectrum = torch.fft.fftn(lines, dim=axes)
    return min(
        error(torch.fft.ifftn(spectrum * (1 + e) * transfer / (transfer**2 + e), dim=axes).real)
        for e in np.logspace(-6, -0.5, 12)
    )
