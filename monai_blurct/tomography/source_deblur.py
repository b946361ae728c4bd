"""Removing the source's blur from a scan's projections."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from monai_blurct.errors import InputError
from monai_blurct.memory import check_memory
from monai_blurct.physics.first_estimate import FirstEstimate
from monai_blurct.physics.focal_spot import FocalSpot
from monai_blurct.physics.grid import fast_length
from monai_blurct.physics.projection_spectrum import fit_spectrum
from monai_blurct.physics.slice_estimate import SliceEstimate
from monai_blurct.progress import with_progress
from monai_blurct.sampling import spread
from monai_blurct.tomography.analytic import fdk
from monai_blurct.tomography.coverage import Arc, check_degrees
from monai_blurct.tomography.frames import Frames
from monai_blurct.tomography.geometry import ScanGeometry
from monai_blurct.tomography.orbit import END_VIEWS, Orbit, penumbra_of
from monai_blurct.tomography.projector import Projector
from monai_blurct.tomography.view_spool import ViewSpool
from monai_blurct.tomography.views import ViewStream, check_views, read_views
from monai_blurct.tomography.voxel_grid import VoxelGrid

logger = logging.getLogger(__name__)
Network = Callable[[Tensor], Tensor]
TRAINED_PENUMBRA_PX = 16.0
_SMALLEST_SIDE_PX = 16
_MOST_CYCLES_PER_VIEW = 0.8
_PIXELS_AT_ONCE = 2**20
_BYTES_PER_PIXEL = 400
_HELD_BYTES = 2**26


class DeblurredViews:
    """A scan as a point source would have made it. It is a ``ViewStream``, so it holds a few views at a time.

    A cone beam's views are restored as they are read, along both axes. A fan beam's rows are restored as
    sinograms at the first read; those of a large stack wait in a temporary file.

    Args:
        network: SU-net, on ``device``. With None the result is the linear first estimate.
        intensities: restore ``exp(-p)``, which is what a detector adds up (equation 4). That is closer at dense
            edges, but needs the line integrals at their true scale.
        slices: where a fan beam has views enough, show the network the back-projected estimate, and project its
            correction. With False it always works on the sinogram, as in the paper.
    """

    def __init__(
        self,
        projections: Tensor | ViewStream,
        geometry: ScanGeometry,
        spot: FocalSpot,
        network: Network | None,
        intensities: bool = False,
        slices: bool = True,
        device: torch.device | str | None = None,
    ) -> None:
        check_views(projections, geometry)
        check_degrees(geometry.per_view("angles_deg"))
        if geometry.beam == "parallel":
            raise InputError("a parallel beam has no focal spot to remove; give the source's distances in the geometry")
        self.projections, self.geometry, self.network = projections, geometry, network
        self.intensities, self.slices, self.device, self._is_sliced = intensities, slices, device, False
        self._orbit = Orbit(geometry)
        self.penumbra = penumbra_of(geometry, spot, self._orbit)
        self.spot_share = 1.0
        """The part of the stated spot's size that was removed; known after the first read."""
        self._first: FirstEstimate | None = None
        self._sinograms: np.ndarray | ViewSpool | None = None
        widest = max(self.penumbra.fwhm_px)
        self.is_unchanged = widest <= 1 + 1e-3
        if self.is_unchanged:
            logger.warning(
                "The spot's penumbra is %.2f pixels, so it does not blur, and the projections are unchanged.", widest
            )
        else:
            self._check_size(widest)

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.geometry.shape

    @property
    def description(self) -> str:
        penumbra = " by ".join(f"{px * self.spot_share:.1f}" for px in self.penumbra.fwhm_px)
        method = "the linear estimate" if self.network is None else "SU-net"
        return f"a penumbra of {penumbra} pixels " + ("was left" if self.is_unchanged else f"was removed by {method}")

    @torch.no_grad()
    def read(self, views: Sequence[int] | None = None) -> Tensor:
        """Those views, or all, as (column, row, view)."""
        views = range(self.geometry.views) if views is None else views
        if self.is_unchanged:
            return read_views(self.projections, views).permute(2, 1, 0)
        if not self.penumbra.is_radiograph:
            sinograms = self._sinograms = self._restored_rows() if self._sinograms is None else self._sinograms
            return torch.from_numpy(np.stack([sinograms[view] for view in views])).permute(2, 1, 0)
        count = max(1, _PIXELS_AT_ONCE // math.prod(self.shape[:2]))
        if self._first is None:
            samples = spread(range(self.geometry.views), min(16, 4 * count))
            self._first = self._fitted(read_views(self.projections, samples).transpose(1, 2))
        parts = (read_views(self.projections, views[i : i + count]) for i in range(0, len(views), count))
        return torch.cat([self._restored(part.transpose(1, 2), self._first) for part in parts]).permute(1, 2, 0)

    @property
    def _is_thin_cone(self) -> bool:
        return self.geometry.beam == "cone" and self.shape[1] > 1 and not self.penumbra.is_radiograph

    def _check_size(self, widest_px: float) -> None:
        sides = self.shape[: len(self.penumbra.px_per_mm)]
        if self.shape[0] < _SMALLEST_SIDE_PX or widest_px > max(sides) / 4:
            raise InputError(
                f"a penumbra of {widest_px:,.1f} pixels cannot be removed from a detector of {max(sides)}, which needs "
                f"four times that and {_SMALLEST_SIDE_PX} columns; check that the spot and the distances are "
                "in millimetres"
            )
        plane = self.shape[0] * self.shape[1 if self.penumbra.is_radiograph else 2]
        check_memory(_BYTES_PER_PIXEL * plane, f"deblurring planes of {plane} pixels", "bin the detector (--bin)")
        if self._is_thin_cone:
            logger.warning("With only %d rows, the blur along the axis is left as it is.", self.shape[1])
        if widest_px > TRAINED_PENUMBRA_PX * 1.001 and self.network is not None:
            logger.warning(
                "The penumbra of %.1f pixels is beyond the %g that SU-net was trained for, so check the result. "
                "--bin %d would bring it into that range.",
                widest_px,
                TRAINED_PENUMBRA_PX,
                math.ceil(widest_px / TRAINED_PENUMBRA_PX),
            )

    def _restored_rows(self) -> np.ndarray | ViewSpool:
        columns, rows, views = self.shape
        is_small = 4 * columns * rows * views <= _HELD_BYTES
        store = np.empty((views, rows, columns), np.float32) if is_small else ViewSpool(views, rows, columns)
        count = max(1, _PIXELS_AT_ONCE // (columns * rows))
        for first in range(0, views, count):
            chosen = range(views)[first : first + count]
            for view, image in zip(chosen, read_views(self.projections, chosen).cpu().numpy(), strict=True):
                store[view] = image

        def sinogram(row: int) -> Tensor:
            return self._orbit.ordered(torch.from_numpy(store[:, row]).T)[None]

        samples = spread(range(rows), max(3, 4 * _PIXELS_AT_ONCE // (columns * views)))
        estimator = self._fitted(
            torch.cat([sinogram(row)[..., END_VIEWS:-END_VIEWS] for row in samples]), 2 * END_VIEWS
        )
        self._is_sliced = self.network is not None and self._can_slice(estimator)
        for row in with_progress(range(rows), "Deblurring"):
            restored = (self._through_slice if self._is_sliced else self._restored)(sinogram(row), estimator)
            store[:, row] = (restored[0] if self._is_sliced else self._orbit.as_stored(restored[0])).T.numpy()
        return store

    def _can_slice(self, first: FirstEstimate) -> bool:
        """Whether back-projection shows the restored band without streaks."""
        if self.intensities or not self.slices or not self._orbit.is_even or self._is_thin_cone:
            return False
        is_whole = Arc(Frames.of(self.geometry).source_angles).length >= math.pi + 2 * math.asin(
            self.penumbra.depth_share
        )
        return (
            is_whole
            and self.penumbra.sweep_px * first.cutoffs[0] <= _MOST_CYCLES_PER_VIEW
            and self.penumbra.depth_share < 0.5
        )

    def _through_slice(self, sinogram: Tensor, first: FirstEstimate) -> Tensor:
        """The first estimate, plus the projection of the network's correction to its slice. Views are as stored."""
        assert self.network is not None
        estimate, carried = (
            self._orbit.as_stored(x[0]) for x in first.filtered(sinogram.to(self.device), "wiener", "carrier")
        )
        geometry, slices = (
            replace(self.geometry, detector_px=(self.shape[0], 1)),
            SliceEstimate(first, self.geometry.views),
        )
        pixel_mm = float(geometry.per_view("pixel_mm")[0, 0]) / geometry.magnification
        radius = max(map(abs, Frames.of(geometry).reach_mm())) / pixel_mm / slices.voxel_px
        side = fast_length(math.ceil(2 * radius))
        grid, axis = (
            VoxelGrid((side, 1, side), pixel_mm * slices.voxel_px),
            torch.arange(side).to(carried) - (side - 1) / 2,
        )
        is_seen = (radius - torch.hypot(axis[:, None], axis)).clamp(0, 4) / 4
        frequency = torch.fft.rfftfreq(fast_length(self.shape[0] + 32), device=carried.device)[:, None]

        def along_columns(lines: Tensor, response: Tensor) -> Tensor:
            length = fast_length(self.shape[0] + 32)
            return torch.fft.irfft(torch.fft.rfft(lines, length, 0) * response, length, 0)[: len(lines)]

        # Back-projection reads the columns linearly, which blurs.
        image = fdk(along_columns(carried, frequency.sinc() ** -2)[:, None], geometry, grid)[:, 0]
        seen = slices((image * is_seen * pixel_mm)[None])
        correction = slices.correction(seen, _mean_over_turns(self.network, seen.features))[0] * is_seen / pixel_mm
        lines = Projector(geometry, grid)(correction[:, None])[:, 0]
        # Above the slice's Nyquist frequency there are only the echoes of its voxels.
        lines = along_columns(lines, torch.exp(-((frequency * slices.voxel_px / 0.5) ** 12)))
        return (estimate + first.bounded(lines[None])).cpu()

    def _fitted(self, planes: Tensor, more_views: int = 0) -> FirstEstimate:
        spectrum = fit_spectrum(self._blurred_quantity(planes), self.penumbra)
        self.spot_share = spectrum.spot_share
        if spectrum.spot_share < 0.9:
            logger.warning(
                "The scan is sharper than a spot of %.3g mm allows, so the blur of one of %.3g mm was removed.",
                self.penumbra.spot.fwhm_mm[0],
                self.penumbra.spot.fwhm_mm[0] * spectrum.spot_share,
            )
        return FirstEstimate((planes.shape[1], planes.shape[2] + more_views), self.penumbra, spectrum)

    def _blurred_quantity(self, planes: Tensor) -> Tensor:
        if self.intensities and float(planes.abs().max()) > 30:
            raise InputError(
                "line integrals above 30 are not at their true scale, so they give no intensities; drop that option"
            )
        return -torch.exp(-planes) if self.intensities else planes

    def _restored(self, planes: Tensor, first: FirstEstimate) -> Tensor:
        values = self._blurred_quantity(planes.to(self.device))
        estimate = first(values)
        result = estimate.planes if self.network is None else first.refined(estimate, self.network(estimate.features))
        if self.intensities:
            # Overshoot behind a dense edge must not reach zero, where the log has no bound.
            result = -torch.maximum(-result, -0.25 * values).log()
        return result.to(planes.device)


def _mean_over_turns(network: Network, features: Tensor) -> Tensor:
    """A slice has no direction of its own, and the network's errors differ from one to the next."""
    outputs = [network(features.rot90(turn, (2, 3))).rot90(-turn, (2, 3)) for turn in range(4)]
    return torch.stack(outputs).float().mean(0)
