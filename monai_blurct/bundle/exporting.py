"""A bundle's network as TorchScript or ONNX, checked against the original."""

from __future__ import annotations

import json
import warnings
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from monai.data import save_net_with_metadata
from torch import Tensor, nn

from monai_blurct.bundle.finding import find_bundle, read_config
from monai_blurct.bundle.running import load_network
from monai_blurct.data.scans import PathLike
from monai_blurct.data.staging import check_destination, staged
from monai_blurct.errors import InputError
from monai_blurct.networks import MoDL, MotionNetworks, SUNet

# One size divides by every network's stride, and the other by none.
SIZES = ((256, 256), (75, 118))
_TOLERANCE = 1e-3


def export_network(bundle: PathLike, path: PathLike, overwrite: bool = False, **options: Any) -> float:
    """Write TorchScript (.ts or .pt) or ONNX (.onnx). ``options`` override the config's ids.

    It returns the largest difference from the original at two image sizes, as a share of the output's largest value.
    """
    root, path = find_bundle(bundle), Path(path)
    if (ending := path.suffix.lower()) not in (".ts", ".pt", ".onnx"):
        raise InputError(f"{path}: a network is exported as .ts, .pt or .onnx; change the ending")
    if not (root / "models" / "model.pt").is_file():
        raise InputError(f"{root}: it has no trained network, so there is nothing to export")
    check_destination(path, False, overwrite, [root / "models" / "model.pt"])
    network = load_network(root, **options)
    if ending == ".onnx":
        _check_onnx(network, path)
    with staged(path) as stand_in, torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        exported = _as_onnx(network, stand_in) if ending == ".onnx" else _as_torchscript(network, root, stand_in)
        pairs = [(network(*inputs), exported(*inputs)) for inputs in (example_inputs(network, size) for size in SIZES)]
        difference = max(float((theirs - ours).abs().max() / ours.abs().max()) for ours, theirs in pairs)
        if not difference < _TOLERANCE:
            raise InputError(
                f"{root}: the exported network differs by {difference:.2g} of its output, so it was not written"
            )
    return difference


def example_inputs(network: nn.Module, size: tuple[int, int]) -> tuple[Tensor, ...]:
    """A noisy disc. MoDL gets a blur with it, since without one it returns its input."""
    generator = torch.Generator().manual_seed(0)
    if isinstance(network, SUNet):
        return (torch.randn(1, network.in_channels, *size, generator=generator),)
    x, y = (torch.linspace(-1, 1, n) for n in size)
    image = (
        1000 * torch.sigmoid(30 * (0.6 - torch.hypot(x[:, None], y)))
        - 1000
        + 10 * torch.randn(size, generator=generator)
    )[None, None]
    if not _is_unrolled(network):
        return (image,)
    transfer = torch.exp(-12 * (torch.fft.fftfreq(size[0])[:, None] ** 2 + torch.fft.rfftfreq(size[1]) ** 2))[
        None, None
    ]
    return image, transfer, transfer**2 / (transfer**2 + 0.01), torch.full_like(transfer, 100)


def _is_unrolled(network: nn.Module) -> bool:
    return isinstance(network, MoDL) or (isinstance(network, MotionNetworks) and network.method == "model")


def _as_torchscript(network: nn.Module, root: Path, path: Path) -> Callable[..., Tensor]:
    metadata, inference = (read_config(root / "configs" / f"{name}.json") for name in ("metadata", "inference"))
    with path.open("wb") as file:
        save_net_with_metadata(
            torch.jit.script(network),
            file,
            meta_values=metadata,
            more_extra_files={"inference.json": json.dumps(inference).encode()},
        )
    with path.open("rb") as file:
        loaded: Callable[..., Tensor] = torch.jit.load(file)
    return loaded


def _check_onnx(network: nn.Module, path: Path) -> None:
    if _is_unrolled(network):
        raise InputError(f"{path}: MoDL works on complex spectra, which ONNX cannot hold; export it as .ts")
    if not all(map(find_spec, ("onnx", "onnxruntime"))):
        raise InputError(f"{path}: ONNX needs the onnx extra; run pip install '.[onnx]' in the project's folder")


def _as_onnx(network: nn.Module, path: Path) -> Callable[..., Tensor]:
    import onnxruntime

    free = {0: "batch", 2: "height", 3: "width"}
    names: dict[str, Any] = {
        "input_names": ["image"],
        "output_names": ["pred"],
        "dynamic_axes": {"image": free, "pred": free},
    }
    traced = network.generator if isinstance(network, MotionNetworks) else network
    torch.onnx.export(traced, example_inputs(network, SIZES[1]), str(path), dynamo=False, opset_version=18, **names)
    session = onnxruntime.InferenceSession(str(path), providers=["CPUExecutionProvider"])
    return lambda image: torch.from_numpy(session.run(None, {"image": image.numpy()})[0])
