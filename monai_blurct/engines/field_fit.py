"""Fitting DeblurTomo, or NAF, to one scan."""

from __future__ import annotations

import hashlib
import logging
import math
import time
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from monai.engines import Trainer
from torch import Tensor

from monai_blurct.data.fields import FittedField
from monai_blurct.data.scans import PathLike
from monai_blurct.data.weights import read_checkpoint, write_checkpoint
from monai_blurct.engines.field_settings import FieldSettings
from monai_blurct.engines.field_start import copy_volume, field_optimizer
from monai_blurct.errors import InputError
from monai_blurct.losses.ray_constraint import RayConstraintLoss
from monai_blurct.memory import check_memory
from monai_blurct.networks.attenuation_field import AttenuationField
from monai_blurct.networks.deblurtomo import DeblurTomo
from monai_blurct.physics.view_blur import ViewBlur
from monai_blurct.precision import full_precision
from monai_blurct.progress import status
from monai_blurct.tomography import Projector, ScanGeometry, ViewStream, VoxelGrid, fdk
from monai_blurct.tomography.blind import fit_blind, variation_weight
from monai_blurct.tomography.survey import Survey
from monai_blurct.tomography.views import read_views

logger = logging.getLogger(__name__)
_SAVE_SECONDS = 10.0
_RAMP_STEPS = 30
_DIVERGED_RATIO = 10.0
# Offsets are in pixels, and have further to go than a network's weights.
_TABLE_RATE = 30.0
_BYTES_PER_SAMPLE = 1500


@dataclass(frozen=True)
class FieldFit:
    """The field, and each view's rays at the detector's centre: (view, ray, 2) offsets in pixels, and (view,
    ray) weights.
    """

    field: FittedField
    offsets_px: np.ndarray
    weights: np.ndarray
    iterations: int
    resumed_at: int
    seconds: float

    @property
    def blur(self) -> ViewBlur:
        """The Gaussians with the rays' means and variances.

        A ray that looks to one side moves the image to the other.
        """
        mean = (self.weights[..., None] * self.offsets_px).sum(1)
        return ViewBlur((self.weights[..., None] * (self.offsets_px - mean[:, None]) ** 2).sum(1), -mean)


def fit_field(
    projections: Tensor | ViewStream,
    geometry: ScanGeometry,
    grid: VoxelGrid | None = None,
    settings: FieldSettings | None = None,
    network: AttenuationField | None = None,
    checkpoint: PathLike | None = None,
    device: torch.device | str | None = None,
) -> FieldFit:
    """Fit a field to (column, row, view) line integrals, together with their blur. ``.field.sample()`` is the volume.

    On one CPU the same seed gives the same result, resumed or not, unless ``minutes`` cuts the fit short.

    Args:
        network: the kind of field; it is not changed.
        checkpoint: a file to save to as the fit goes, and to resume from.
    """
    fitter = _Fitter(
        projections, geometry, grid, settings or FieldSettings(), network or AttenuationField(), checkpoint, device
    )
    with torch.enable_grad(), full_precision():
        return fitter.fit()


class _Fitter(Trainer):
    def __init__(
        self,
        projections: Tensor | ViewStream,
        geometry: ScanGeometry,
        grid: VoxelGrid | None,
        settings: FieldSettings,
        network: AttenuationField,
        checkpoint: PathLike | None,
        device: torch.device | str | None,
    ) -> None:
        self._started, self.settings, self.geometry = time.monotonic(), settings, geometry
        self.path = None if checkpoint is None else Path(checkpoint)
        self.survey = Survey(projections, geometry, grid)
        self.box = self.survey.holding_object()
        self.samples = settings.samples or max(self.box.shape)
        batch_bytes = _BYTES_PER_SAMPLE * settings.batch_pixels * max(1, settings.rays) * self.samples
        check_memory(
            20 * math.prod(geometry.shape) + batch_bytes, "fitting a field to all views", "bin the detector (--bin)"
        )
        self.measured = read_views(projections, range(geometry.views)).detach().to(device).float().permute(2, 1, 0)
        if not self.survey.typical_per_mm > 0:
            raise InputError("the projections show no object; check what their values are taken for (--values)")
        with torch.random.fork_rng([]):
            torch.manual_seed(settings.seed)
            field = network.sized(max(self.box.shape))
            self.model = DeblurTomo(field, geometry, self.box, settings.rays, settings.wpn, settings.wpn_samples)
        self.model.to(self.measured.device)
        self.field = FittedField(field, self.box, self.survey.wanted, self.survey.typical_per_mm)
        self.unit = self.field.unit_per_mm * self.model.side_mm
        self.optimizer, self.constraint = field_optimizer(self.model), RayConstraintLoss()
        is_hit = Projector(geometry, self.box)(self.measured.new_ones(self.box.shape)) > 0
        self.pixels = is_hit.flatten().nonzero()[:, 0].cpu()
        if not len(self.pixels):
            raise InputError(f"no ray meets the grid of {self.box}; check the geometry's offsets and units")
        self.smoothing = self._smoothing(ViewBlur.uniform(geometry.views))
        self.step, self.progress, self.recent_loss, self.least_loss = 0, 0.0, 0.0, math.inf
        self._earlier_seconds, self._saved_at = 0.0, self._started
        super().__init__(self.measured.device, 1, range(settings.iterations), decollate=False)
        self.logger.setLevel(logging.CRITICAL)

    @property
    def seconds(self) -> float:
        return self._earlier_seconds + time.monotonic() - self._started

    def fit(self) -> FieldFit:
        if not self._resume():
            self._start()
            self._save()
        resumed_at, self._pace = self.step, (self.seconds, self.progress)
        if self.progress < 1:
            self.run()
        status("")
        self._save()
        centres = [[n // 2 for n in self.geometry.detector_px] + [view] for view in range(self.geometry.views)]
        with torch.no_grad():
            pixels = torch.tensor(centres, device=self.measured.device)
            parts = [
                self.model(part, self.measured.new_full((len(part), self.samples), 0.5)) for part in pixels.split(256)
            ]
        offsets, weights = (torch.cat([part[index] for part in parts]).cpu().numpy() for index in (1, 2))
        # A shifted source moves the axis's shadow as well.
        offsets = offsets[..., :2] + (self.geometry.magnification - 1) * offsets[..., 2:4]
        return FieldFit(
            self.field, offsets - self.model.shifts.cpu().numpy()[:, None], weights, self.step, resumed_at, self.seconds
        )

    def _start(self) -> None:
        settings, budget = self.settings, 60 * (self.settings.minutes or math.inf)
        if settings.start == "scratch":
            return
        if settings.start == "fdk":
            volume = fdk(self.measured, self.geometry, self.box, "hann").clamp(min=0)
        else:
            known = None if self.model.rcn else ViewBlur.uniform(self.geometry.views)
            options: dict[str, Any] = {"strength": settings.strength, "blur_px": settings.blur_px, "blur": known}
            voxels = fit_blind(self.measured, self.geometry, self.survey.wanted, minutes=budget / 120, **options)
            volume, self.smoothing = voxels.whole, self._smoothing(voxels.blur)
            if self.model.rcn:
                self.model.shifts.copy_(torch.from_numpy(voxels.blur.shift_px))
                self.model.rcn.spread_like(torch.from_numpy(voxels.blur.variance_px2))
        copy_volume(self.model, volume / self.field.unit_per_mm, settings.seed, max(1.0, (budget - self.seconds) / 2))

    def _smoothing(self, blur: ViewBlur) -> float:
        """The voxel fit's weight, for a mean over pixels and a mean over voxels in the field's units."""
        weight = (
            2 * variation_weight(self.survey, self.geometry, self.box, blur) * self.field.unit_per_mm / self.unit**2
        )
        return weight * self.settings.strength * self.settings.smoothing * math.prod(self.box.shape) / len(self.pixels)

    def _iteration(self, engine: Any, batchdata: Any) -> dict[str, Any]:
        settings, device = self.settings, self.measured.device
        cosine = (1 + math.cos(math.pi * self.progress)) / 2 * min(1.0, (self.step + 1) / _RAMP_STEPS)
        field_rate, ray_rate = settings.peak_rates
        peaks = field_rate, _TABLE_RATE * ray_rate, ray_rate
        for group, peak in zip(self.optimizer.param_groups, peaks, strict=True):
            group["lr"] = settings.final_learning_rate + (peak - settings.final_learning_rate) * cosine
        # Each step has a seed of its own, so a resumed fit draws what an unbroken one would.
        generator = torch.Generator().manual_seed(
            int(np.random.SeedSequence([settings.seed, self.step]).generate_state(1)[0])
        )
        chosen = self.pixels[torch.randint(len(self.pixels), (settings.batch_pixels,), generator=generator)]
        pixels = torch.stack(torch.unravel_index(chosen, self.geometry.shape), 1).to(device)
        jitter = torch.rand(settings.batch_pixels, self.samples, generator=generator).to(device)
        is_corrected = settings.start == "voxels" or self.progress >= settings.warm_up_share
        rendering = self.model(pixels, jitter, is_corrected)
        misfit = (rendering.values - self.measured[tuple(pixels.T)] / self.unit).square().mean()
        self._check(misfit.item())
        loss = misfit + settings.constraint_weight * self.constraint(rendering.offsets * self.model.pixel_share)
        if self.smoothing:
            loss = loss + self.smoothing * self._variation(generator)
        self.optimizer.zero_grad()
        loss.backward()
        self.optimizer.step()
        self._advance()
        return {"loss": self.recent_loss}

    def _variation(self, generator: torch.Generator) -> Tensor:
        """The mean length of the differences between neighbouring voxels, at random places."""
        half, shape = self.model.half_box, self.model.half_box.new_tensor(self.box.shape)
        count = self.settings.batch_pixels * self.samples // 8 + 1
        places = (torch.rand(count, 1, 3, generator=generator).to(half) * shape).floor() + 0.5
        places = torch.minimum(places + torch.eye(4, device=half.device)[:, 1:], shape - 0.5)
        values = self.model.field((2 * places / shape - 1) * half + 0.5)[..., 0]
        length: Tensor = ((values[:, 1:] - values[:, :1]).square().sum(1) + 1e-4).sqrt().mean()
        return length

    def _check(self, misfit: float) -> None:
        self.recent_loss += (misfit - self.recent_loss) / min(self.step + 1, 10)
        self.least_loss = min(self.least_loss, self.recent_loss)
        # A misfit that is small beside the data is no divergence, however small it was before.
        if not self.recent_loss <= max(_DIVERGED_RATIO * self.least_loss, 0.01):
            kept = (
                f"The last good state is kept in {self.path}, from which the fit resumes" if self.path else "Try again"
            )
            raise InputError(
                f"the fit diverged at step {self.step}. {kept} with a learning rate below "
                f"{self.settings.peak_rates[0]:g}"
            )

    def _advance(self) -> None:
        self.step += 1
        (began, done), now = self._pace, self.seconds
        left = 60 * (self.settings.minutes or math.inf) - began
        by_time = done + (1 - done) * (now - began) / left if left > 0 else 1.0
        self.progress = max(self.step / self.settings.iterations, by_time)
        is_healthy = self.recent_loss <= 2 * self.least_loss
        if is_healthy and time.monotonic() - self._saved_at > _SAVE_SECONDS:
            self._save()
        remaining = round((now - began) * max(0, 1 - self.progress) / max(self.progress - done, 1e-9))
        status(f"Fitting: {min(1, self.progress):.0%}, {remaining // 60}:{remaining % 60:02d} left")
        if self.progress >= 1:
            self.terminate()

    def _fingerprint(self) -> str:
        """All that decides the fit, but for what a user changes to rescue or extend it."""
        settings = {
            name: value for name, value in asdict(self.settings).items() if "rate" not in name and name != "minutes"
        }
        network = self.model.field.settings() | {"backend": ""}
        digest = hashlib.sha256(repr((settings, network, self.geometry, self.field.grid)).encode())
        digest.update(self.measured.permute(2, 1, 0).contiguous().cpu().numpy().data)
        return digest.hexdigest()

    def _save(self) -> None:
        if self.path is None or not all(parameter.isfinite().all() for parameter in self.model.parameters()):
            return
        self._stamp = getattr(self, "_stamp", None) or self._fingerprint()
        state = {"model": self.model.state_dict(), "optimizer": self.optimizer.state_dict(), "fingerprint": self._stamp}
        state["counts"] = [self.step, self.progress, self.recent_loss, self.least_loss, self.seconds]
        state["smoothing"] = self.smoothing
        write_checkpoint(self.field.stored() | {"fit": state}, self.path)
        self._saved_at = time.monotonic()

    def _resume(self) -> bool:
        if self.path is None or not self.path.exists():
            return False
        saved = read_checkpoint(self.path)
        if not isinstance(saved, dict) or not isinstance(state := saved.get("fit"), dict):
            raise InputError(
                f"{self.path}: it is not the checkpoint of a fit, so it is not replaced; name another file"
            )
        if state.get("fingerprint") != self._fingerprint():
            logger.warning("An interrupted fit had other data or settings, so this one started afresh.")
            return False
        self.model.load_state_dict(state["model"])
        self.optimizer.load_state_dict(state["optimizer"])
        self.step, self.progress, self.recent_loss, self.least_loss, self._earlier_seconds = state["counts"]
        self.smoothing = state["smoothing"]
        return True
