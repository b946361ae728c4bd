"""Trying a network on the calibration slices, where the answer is known."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import nn

from monai_blurct.calibration.matching import MatchedSlices
from monai_blurct.calibration.spectra import comparison_window
from monai_blurct.networks.fingerprint import fingerprint
from monai_blurct.physics.conversion import KernelConversion
from monai_blurct.physics.padding import fill_padding
from monai_blurct.physics.profile import KernelProfile
from monai_blurct.sampling import spread

_MOST_SLICES = 6


@torch.no_grad()
def with_network_share(profile: KernelProfile, matched: MatchedSlices, network: nn.Module) -> KernelProfile:
    """Record how much of the network's change to its starting point is right on this scanner, by least squares.

    A vendor's processing can be unlike all that the network was trained on, and then it must not do harm.
    """
    device, agreement, energy = next(network.parameters()).device, 0.0, 0.0
    for source, target in spread(matched.pairs, _MOST_SLICES):
        image = fill_padding(source.nan_to_num()[None, None], source.isnan()[None, None]).to(device)
        convert = KernelConversion(profile, source.shape, matched.spacing_mm)
        start, end = (convert(image, network, network_share=share)[0, 0].cpu() for share in (0.0, 1.0))
        window = comparison_window(source, target, matched.spacing_mm)
        change, wanted = window * (end - start), window * (target - start).nan_to_num()
        agreement, energy = agreement + float((change * wanted).sum()), energy + float(change.square().sum())
    share = min(1.0, max(0.0, agreement / energy)) if energy > 0 else 1.0
    return replace(profile, network_share={fingerprint(network): round(share, 3)})
