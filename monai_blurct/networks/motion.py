"""The motion bundle's networks, in one module and so in one file of weights."""

from __future__ import annotations

from torch import Tensor, nn

from monai_blurct.errors import InputError

METHODS = ("model", "gan")


class MotionNetworks(nn.Module):
    """``forward`` is the network that ``method`` names, and only that one (with the GAN's discriminator) trains."""

    def __init__(self, model: nn.Module, generator: nn.Module, discriminator: nn.Module, method: str = "model") -> None:
        super().__init__()
        if method not in METHODS:
            raise InputError(f"the method {method!r} is unknown; choose from {', '.join(METHODS)}")
        self.method, self.model = str(method), model.requires_grad_(method == "model")
        self.generator, self.discriminator = (
            part.requires_grad_(method == "gan") for part in (generator, discriminator)
        )

    def forward(
        self,
        image: Tensor,
        transfer: Tensor | None = None,
        coherence: Tensor | None = None,
        noise_power: Tensor | None = None,
    ) -> Tensor:
        restored: Tensor = (
            self.generator(image) if self.method == "gan" else self.model(image, transfer, coherence, noise_power)
        )
        return restored
