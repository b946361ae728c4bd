"""A geometry as vectors, which is all that the projectors and FDK look at."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from monai_blurct.tomography.geometry import ScanGeometry

_, _Y, _Z = np.eye(3)
# Filtering along rows that lean by 5° costs at most 0.4% of a value, which is less than resampling would.
_LARGEST_ROLL_SINE = 0.088


@dataclass(frozen=True)
class Frames:
    """Per view, a pixel's centre and its ray's direction, as affine functions of (column, row).

    ``pixels[view]`` holds three vectors in mm: the value at pixel (0, 0), its change per column, and per row.
    So does ``directions[view]``. A diverging beam's directions run from the source to the pixel.
    """

    pixels: np.ndarray
    directions: np.ndarray
    columns: int
    rows: int
    beam: str

    @classmethod
    def of(cls, geometry: ScanGeometry) -> Frames:
        value, (columns, rows) = geometry.per_view, geometry.detector_px
        beam = "fan" if geometry.beam == "cone" and rows == 1 else geometry.beam
        panel = _turn(1, value("detector_yaw_deg")) @ _turn(0, value("detector_pitch_deg"))
        panel = panel @ _turn(2, value("detector_roll_deg"))
        across, along = panel[:, :, 0] * value("pixel_mm")[:, :1], panel[:, :, 1] * value("pixel_mm")[:, 1:]

        def placed(offset: str, depth_mm: np.ndarray) -> np.ndarray:
            height = value(offset)[:, 1] * (rows > 1)
            return np.stack([value(offset)[:, 0] - value("axis_offset_mm"), height, depth_mm], 1)

        zero = np.zeros_like(across)
        depth = zero[:, 0] if beam == "parallel" else value("sad_mm") - value("sdd_mm")
        corner = placed("detector_offset_mm", depth) - (columns - 1) / 2 * across - (rows - 1) / 2 * along
        if beam == "parallel":
            directions = [zero - _Z, zero, zero]
        else:
            to_corner = corner - placed("source_offset_mm", value("sad_mm"))
            directions = [to_corner, across, along] if beam == "cone" else [to_corner * (1 - _Y), across, zero]
        gantry = _turn(1, value("angles_deg")) @ _turn(0, value("out_of_plane_deg")) @ _turn(2, value("in_plane_deg"))
        to_world = gantry.transpose(0, 2, 1)
        pixels = np.stack([corner, across, along], 1)
        return cls(pixels @ to_world, np.stack(directions, 1) @ to_world, columns, rows, beam)

    def __len__(self) -> int:
        return len(self.pixels)

    def __getitem__(self, views: slice | np.ndarray) -> Frames:
        return replace(self, pixels=self.pixels[views], directions=self.directions[views])

    @cached_property
    def is_upright(self) -> bool:
        """Whether all rays of a detector column lie in one plane along the axis, which the fast kernels need."""
        across, along = self.pixels[:, 1], self.pixels[:, 2]
        lean = np.abs(np.stack([across[:, 1], along[:, 0], along[:, 2]], 1)) / np.linalg.norm(along, axis=1)[:, None]
        return bool(lean.max() < 1e-9 and (along[:, 1] > 0).all())

    @cached_property
    def is_planar(self) -> bool:
        """Whether each row sees one slice, the same in every view."""
        is_level = np.abs(self.directions[..., 1]).max() < 1e-9 and np.ptp(self.pixels[..., 1], axis=0).max() < 1e-9
        return self.is_upright and bool(is_level)

    @property
    def sources(self) -> np.ndarray:
        """The source points; for a parallel beam, unit vectors towards the source."""
        towards_source: np.ndarray = -self.directions[:, 0]
        return towards_source if self.beam == "parallel" else self.pixels[:, 0] + towards_source

    @property
    def source_angles(self) -> np.ndarray:
        """About the axis, in radians."""
        angles: np.ndarray = np.arctan2(self.sources[:, 0], self.sources[:, 2])
        return angles

    def rays(self, columns: np.ndarray | None = None, rows: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Points and directions, as (view, row, column, 3); by default those of all pixels."""
        across = (np.arange(self.columns) if columns is None else columns)[:, None]
        along = (np.arange(self.rows) if rows is None else rows)[:, None, None]
        points, directions = (
            vectors[:, None, None, 0] + across * vectors[:, None, None, 1] + along * vectors[:, None, None, 2]
            for vectors in (self.pixels, self.directions)
        )
        return points, directions

    def axis_distances_mm(self, columns: np.ndarray | None = None, rows: np.ndarray | None = None) -> np.ndarray:
        """How far rays pass the axis, as (view, row, column); positive on the side of +x at 0°."""
        points, directions = self.rays(columns, np.array([(self.rows - 1) / 2]) if rows is None else rows)
        cross = points[..., 2] * directions[..., 0] - points[..., 0] * directions[..., 2]
        distances: np.ndarray = cross / np.hypot(directions[..., 0], directions[..., 2])
        return distances

    def reach_mm(self) -> tuple[float, float]:
        """The signed distances from the axis between which every view sees, at the middle row."""
        edges = self.axis_distances_mm(np.array([-0.5, self.columns - 0.5]))[:, 0]
        return float(edges.min(1).max()), float(edges.max(1).min())

    def matrices(self) -> np.ndarray:
        """(view, 3, 4): a point's (column · t, row · t, t), where t is 0 at the source and 1 at the detector.

        For a fan beam the second entry is the row itself. For a parallel beam t is 1.
        """
        inverse = np.linalg.inv(np.stack([self.pixels[:, 1], self.pixels[:, 2], self.directions[:, 0]], 2))
        origin = self.pixels[:, 0] if self.beam == "parallel" else self.sources
        matrices = np.concatenate([inverse, -inverse @ origin[..., None]], 2)
        if self.beam == "parallel":
            matrices[:, 2] = (0, 0, 0, 1)
        return matrices

    def widened(self, before: int, after: int) -> Frames:
        """With more columns on each side."""
        pixels, directions = self.pixels.copy(), self.directions.copy()
        for vectors in (pixels, directions):
            vectors[:, 0] -= before * vectors[:, 1]
        return replace(self, pixels=pixels, directions=directions, columns=self.columns + before + after)

    def squared_up(self) -> Frames:
        """A detector in the same plane whose rows run the way that the source moves; this one if they nearly do."""
        across, along = self.pixels[:, 1], self.pixels[:, 2]
        pitches = np.linalg.norm(self.pixels[0, 1:], axis=1)
        normal = np.cross(across, along) / pitches.prod()
        level = np.cross(_Y, normal)
        level /= np.linalg.norm(level, axis=1, keepdims=True)
        cos, sin = ((level * vectors).sum(1) / mm for vectors, mm in zip((across, along), pitches, strict=True))
        if np.abs(sin).max() < _LARGEST_ROLL_SINE:
            return self
        size_mm = pitches * (self.columns, self.rows)
        pitches = pitches[::-1] if np.abs(sin).mean() > np.abs(cos).mean() else pitches
        extents = np.abs([[cos, sin], [sin, cos]]).transpose(2, 0, 1) @ size_mm
        columns, rows = np.ceil(extents.max(0) / pitches - 1e-6).astype(int).tolist()
        centre = self.pixels[:, 0] + (self.columns - 1) / 2 * across + (self.rows - 1) / 2 * along
        across, along = level * pitches[0], np.cross(normal, level) * pitches[1]
        pixels = np.stack([centre - (columns - 1) / 2 * across - (rows - 1) / 2 * along, across, along], 1)
        directions = self.directions
        if self.beam == "cone":
            directions = np.stack([pixels[:, 0] - self.sources, across, along], 1)
        return Frames(pixels, directions, columns, rows, self.beam)


def _turn(axis: int, degrees: np.ndarray) -> np.ndarray:
    """Right-handed rotations about a coordinate axis."""
    radians, first, second = np.radians(degrees), (axis + 1) % 3, (axis + 2) % 3
    matrices = np.tile(np.eye(3), (len(degrees), 1, 1))
    matrices[:, first, first] = matrices[:, second, second] = np.cos(radians)
    matrices[:, second, first], matrices[:, first, second] = np.sin(radians), -np.sin(radians)
    return matrices
