"""The multiresolution hash encoding (Müller et al. 2022), with tiny-cuda-nn's layout."""

from __future__ import annotations

import importlib
import math
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from monai_blurct.errors import InputError
from monai_blurct.networks import hash_numba
from monai_blurct.tomography.kernels.compiled import run_in_parts

BACKENDS = ("auto", "tinycudann", "numba", "torch")
_PRIMES = (2654435761, 805459861)


class HashEncoding(nn.Module):
    """Maps (N, 3) points in the unit cube to (N, levels · features). Gradients reach the table and the points.

    The three back ends read one flat vector, ``params``, so they share checkpoints.

    Args:
        base, finest: the cells a side of the coarsest level, and about those of the finest.
        log2_rows: a level's table has at most two to this power rows; a finer level is hashed.
        backend: "tinycudann" (CUDA), "numba" (CPU), "torch" (any device), or "auto" for the fastest at hand.

    >>> HashEncoding(levels=4, base=4, finest=32)(torch.rand(5, 3)).shape
    torch.Size([5, 8])
    """

    layout: Tensor
    scales: Tensor

    def __init__(
        self,
        levels: int = 16,
        features: int = 2,
        log2_rows: int = 19,
        base: int = 16,
        finest: float = 512,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        if not (
            1 <= levels <= 32 and features in (1, 2, 4, 8) and 3 <= log2_rows <= 24 and 2 <= base <= finest <= 65536
        ):
            raise InputError(
                "a hash encoding has 1 to 32 levels of 1, 2, 4 or 8 features, log2_rows from 3 to 24, and 2 <= "
                "base <= finest <= 65536"
            )
        if backend not in BACKENDS:
            raise InputError(f"backend must be one of {', '.join(BACKENDS)}, not {backend!r}")
        self.features, self.log2_rows, self.base, self.backend = features, log2_rows, base, backend
        self.out_features = levels * features
        self.growth, scales = _growth(levels, base, finest)
        layout, offset = [], 0
        for side in (np.ceil(scales).astype(int) + 1).tolist():
            rows = min(-(-(side**3) // 8) * 8, 2**log2_rows)
            layout.append([side**3 <= rows, rows, *((side, side**2) if side**3 <= rows else _PRIMES), offset])
            offset += rows
        # Per level: whether it is dense, its rows, the steps for y and z, and its first row. Stored with the
        # table, which means nothing without them.
        self.register_buffer("layout", torch.tensor(layout))
        self.register_buffer("scales", torch.from_numpy(scales))
        self.params = nn.Parameter(torch.empty(offset * features).uniform_(-1e-4, 1e-4))
        self._native: dict[torch.device, Any] = {}

    def forward(self, points: Tensor) -> Tensor:
        if torch.jit.is_scripting():
            return self._plain(points)
        return self._chosen(points)

    @torch.jit.unused
    def _chosen(self, points: Tensor) -> Tensor:
        if points.ndim != 2 or points.shape[1] != 3:
            raise InputError(f"the points must have the shape (N, 3), not {tuple(points.shape)}")
        device, is_single = points.device.type, self.params.dtype == torch.float32 and not torch.jit.is_tracing()
        if self.backend == "tinycudann" or (self.backend == "auto" and device == "cuda" and is_single and tinycudann()):
            return self._on_cuda(points)
        if self.backend == "numba" and not (device == "cpu" and is_single):
            raise InputError("the numba backend takes float32 on the CPU; use auto")
        if self.backend != "torch" and device == "cpu" and is_single:
            encoded: Tensor = _NumbaLookUp.apply(points.float(), self.params, self, torch.is_grad_enabled())
            return encoded
        return self._plain(points)

    def _plain(self, points: Tensor) -> Tensor:
        table, parts = self.params.view(-1, self.features), []
        ends = torch.arange(2, device=points.device)
        for index in range(len(self.scales)):
            level = self.layout[index]
            position = (points.double() * self.scales[index].double() + 0.5).to(table.dtype)
            cell = position.detach().floor()
            corners, share = cell.long()[:, :, None] + ends, (position - cell)[:, :, None]
            x, y, z = (
                corners[:, 0, None, None],
                corners[:, 1, None, :, None] * level[2],
                corners[:, 2, :, None, None] * level[3],
            )
            rows = (torch.where(level[0] > 0, x + y + z, x ^ y ^ z) & 4294967295) % level[1] + level[4]
            shares = torch.cat([1 - share, share], 2)
            weights = shares[:, 0, None, None] * shares[:, 1, None, :, None] * shares[:, 2, :, None, None]
            values = table.index_select(0, rows.flatten()).view(-1, 8, self.features)
            parts.append((values * weights.reshape(-1, 8, 1)).sum(1))
        return torch.cat(parts, 1)

    @torch.jit.unused
    def _on_cuda(self, points: Tensor) -> Tensor:
        if not tinycudann() or points.device.type != "cuda":
            raise InputError("the tinycudann backend needs that package and a CUDA device; use auto")
        if points.device not in self._native:
            config = {"otype": "HashGrid", "n_levels": len(self.scales), "n_features_per_level": self.features}
            config |= {
                "log2_hashmap_size": self.log2_rows,
                "base_resolution": self.base,
                "per_level_scale": self.growth,
            }
            with torch.cuda.device(points.device):
                self._native[points.device] = tinycudann().Encoding(3, config, dtype=torch.float32)
        if (count := self._native[points.device].params.numel()) != self.params.numel():
            raise InputError(
                f"this tinycudann lays out {count} values, not {self.params.numel()}; use the torch backend"
            )
        encoded: Tensor = torch.func.functional_call(
            self._native[points.device], {"params": self.params}, (points.float(),)
        )
        return encoded


class FrequencyEncoding(nn.Module):
    """NeRF's encoding: each of the (..., inputs) values, then its sine and cosine at π, 2π, 4π and so on."""

    rates: Tensor

    def __init__(self, inputs: int = 3, octaves: int = 10) -> None:
        super().__init__()
        self.out_features = inputs * (1 + 2 * octaves)
        self.register_buffer("rates", math.pi * 2.0 ** torch.arange(octaves))

    def forward(self, values: Tensor) -> Tensor:
        angles = (values[..., None] * self.rates).flatten(-2)
        return torch.cat([values, angles.sin(), angles.cos()], -1)


@cache
def tinycudann() -> Any:
    """The package, or None. Without CUDA its import raises OSError."""
    try:
        return importlib.import_module("tinycudann")
    except (ImportError, OSError):
        return None


def _growth(levels: int, base: int, finest: float) -> tuple[float, np.ndarray]:
    """A factor per level whose scales keep clear of whole numbers, where rounding would decide the table's size."""
    growth = np.float32((finest / base) ** (1 / max(1, levels - 1)))
    while True:
        scales = np.exp2(np.arange(levels, dtype=np.float32) * np.log2(growth)) * np.float32(base) - np.float32(1)
        if (np.abs(scales - scales.round())[1:] > np.minimum(0.01 + 2e-6 * scales[1:], 0.1)).all():
            return float(growth), scales
        growth *= np.float32(1.0001)


def _buffer(*shape: int) -> Tensor:
    """NumPy asks for huge pages. On torch's small ones, page faults take longer than the look-ups."""
    return torch.from_numpy(np.empty(shape, np.float32))


class _NumbaLookUp(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, points: Tensor, table: Tensor, encoding: HashEncoding, is_recorded: bool) -> Tensor:
        points, count = points.detach().T.contiguous(), len(points)
        out = _buffer(count, encoding.out_features)
        slopes = _buffer(encoding.out_features, 3, count * (is_recorded and ctx.needs_input_grad[0]))
        ctx.layout = encoding.layout.numpy(), encoding.scales.numpy(), (0,) * encoding.features
        ctx.table_size = len(table)
        ctx.save_for_backward(points, slopes)
        arguments = points.numpy(), table.detach().numpy(), *ctx.layout, out.numpy(), slopes.numpy()
        run_in_parts(hash_numba.look_up, count, 4 * out.numel(), *arguments, parts_per_thread=2)
        return out

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None, None, None]:
        (points, slopes), gradient, steps = ctx.saved_tensors, gradient.float().contiguous(), 4 * gradient.numel()
        transposed, pulls, table = _buffer(*gradient.shape[::-1]), torch.zeros_like(points), None
        arguments = gradient.numpy(), slopes.numpy(), transposed.numpy(), pulls.numpy()
        run_in_parts(hash_numba.transpose_and_pull, len(gradient), steps, *arguments, parts_per_thread=1)
        if ctx.needs_input_grad[1]:
            table = _buffer(ctx.table_size)
            run_in_parts(
                hash_numba.spread_to_table,
                len(ctx.layout[1]),
                steps,
                points.numpy(),
                transposed.numpy(),
                *ctx.layout,
                table.numpy(),
            )
        return pulls.T if ctx.needs_input_grad[0] else None, table, None, None
