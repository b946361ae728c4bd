"""One run on a scan's projections: what is read, and how its results appear."""

from __future__ import annotations

import shutil
from abc import ABC, abstractmethod
from collections import UserString
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from ignite.engine import Engine, Events

from monai_blurct.data.projections.geometry_files import geometry_settings, write_settings
from monai_blurct.data.projections.reader import ProjectionFile, geometry_beside
from monai_blurct.data.projections.streaming import Layout, own_entries, write_views
from monai_blurct.data.projections.writer import check_projection_destination
from monai_blurct.data.scans import PathLike
from monai_blurct.data.staging import check_destinations, claimed_folder, staged
from monai_blurct.data.weights import write_checkpoint
from monai_blurct.engines.reconstruction import Reconstruction, is_folder_output, write_volume
from monai_blurct.engines.source_inferer import SourceDeblurring
from monai_blurct.errors import InputError, about


def as_path(path: PathLike | UserString | None) -> Path | None:
    return None if path is None else Path(str(path))


class _ProjectionJob(ABC):
    """The one item of a bundle's dataset, an open scan, and the evaluator's handler that saves what becomes of it.

    Files are first touched when the evaluator starts. All output appears at once, or none.
    """

    def __init__(
        self, dataset_dir: PathLike, output_dir: PathLike, reading: Mapping[str, Any] | None, overwrite: bool
    ) -> None:
        self.input, self.output, self.overwrite = Path(str(dataset_dir)), Path(str(output_dir)), overwrite
        self.reading: dict[str, Any] = {
            name: str(v) if isinstance(v, UserString) else v for name, v in (reading or {}).items() if v is not None
        }
        self.other_inputs: list[Path] = []
        self.written: list[Path] = []
        self.facts: dict[str, str] = {}
        self._extras: dict[Path, Callable[[Any, ProjectionFile, Path], object]] = {}
        self._scan: ProjectionFile | None = None
        self._open = ExitStack()

    def also_write(self, path: Path, write: Callable[[Any, ProjectionFile, Path], object]) -> None:
        """Have ``write`` make a further file from the result and the scan."""
        if any(path.resolve() == other.resolve() for other in self._extras):
            raise InputError(f"{path}: it is another output of this command too; write it elsewhere")
        self._extras[path] = write

    @contextmanager
    def opened(self) -> Iterator[ProjectionFile]:
        with ProjectionFile(self.input, **self.reading) as scan:
            inputs = [*scan.inputs, *self.other_inputs]
            check_destinations(self.output, self._is_folder(inputs), list(self._extras), self.overwrite, inputs)
            yield scan

    def save(self, result: Any, scan: ProjectionFile) -> None:
        with ExitStack() as staging:
            written = self._write(result, scan, staging)
            for path, write in self._extras.items():
                write(result, scan, staging.enter_context(staged(path)))
        self.written, self.facts = [*written, *self._extras], result.facts

    def attach(self, engine: Engine) -> None:
        engine.add_event_handler(Events.STARTED, self._start)
        engine.add_event_handler(Events.COMPLETED, self._finish)
        engine.add_event_handler(Events.EXCEPTION_RAISED, self._abandon)

    def __len__(self) -> int:
        return 1

    def __iter__(self) -> Iterator[dict[str, Any]]:
        yield {"image": self._scan or self.input}

    def _start(self) -> None:
        self._scan = self._open.enter_context(self.opened())

    def _finish(self, engine: Engine) -> None:
        assert self._scan is not None
        with self._open:
            self.save(engine.state.output["pred"], self._scan)  # type: ignore[index]

    def _abandon(self, engine: Engine, error: BaseException) -> None:
        with self._open:
            raise error

    @abstractmethod
    def _is_folder(self, inputs: list[Path]) -> bool:
        """It also refuses a name that cannot be written."""

    @abstractmethod
    def _write(self, result: Any, scan: ProjectionFile, staging: ExitStack) -> list[Path]: ...


class SourceDeblurJob(_ProjectionJob):
    """Writes line integrals in the input's shape, with their geometry: to a file, or with no ending to a folder
    of TIFFs.

    Args:
        reading: the arguments of ``ProjectionFile``.
        spot: the spot's file, if any, which is kept from being replaced.
    """

    def __init__(
        self,
        dataset_dir: PathLike,
        output_dir: PathLike,
        reading: Mapping[str, Any] | None = None,
        spot: PathLike | None = None,
        overwrite: bool = False,
    ) -> None:
        super().__init__(dataset_dir, output_dir, reading, overwrite)
        self.other_inputs = list(filter(None, [as_path(spot)]))

    def _is_folder(self, inputs: list[Path]) -> bool:
        if self.output.suffix:
            check_projection_destination(self.output, self.overwrite, inputs)
        elif self.output.is_dir() and len(own_entries(self.output)) < len(list(self.output.glob("[!.]*"))):
            raise InputError(f"{self.output}: it holds files that blurct did not write; write elsewhere")
        return not self.output.suffix

    def _write(self, result: SourceDeblurring, scan: ProjectionFile, staging: ExitStack) -> list[Path]:
        is_folder = not self.output.suffix
        stand_in = staging.enter_context(staged(self.output, is_folder, own_entries(self.output)))
        with about(scan.path):
            write_views(result.views, scan.geometry, stand_in, Layout.of(scan))
        return [self.output] if is_folder else [self.output, geometry_beside(self.output)]


class ReconstructionJob(_ProjectionJob):
    """Writes a volume.

    Args:
        reading: the arguments of ``ProjectionFile``.
        water_per_mm: given, the volume is in HU.
        save_geometry, save_field: also write the geometry that was used, and a fitted field.
    """

    def __init__(
        self,
        dataset_dir: PathLike,
        output_dir: PathLike,
        reading: Mapping[str, Any] | None = None,
        water_per_mm: float | None = None,
        save_geometry: PathLike | None = None,
        save_field: PathLike | None = None,
        overwrite: bool = False,
    ) -> None:
        super().__init__(dataset_dir, output_dir, reading, overwrite)
        self.water_per_mm = water_per_mm
        self._work: Path | None = None
        if path := as_path(save_geometry):
            if self.reading.get("binning", 1) > 1:
                raise InputError("--save-geometry describes the stored pixels, so it cannot go with --bin; drop one")
            self.also_write(
                path,
                lambda result, scan, file: write_settings(
                    geometry_settings(result.geometry) | scan.image_settings, file
                ),
            )
        if path := as_path(save_field):
            self.also_write(path, lambda result, scan, file: write_checkpoint(result.fit.field.stored(), file))

    def _is_folder(self, inputs: list[Path]) -> bool:
        return is_folder_output(self.output, self.water_per_mm)

    def _write(self, result: Reconstruction, scan: ProjectionFile, staging: ExitStack) -> list[Path]:
        stand_in = staging.enter_context(staged(self.output, self._is_folder([])))
        write_volume(
            result.volume, result.grid, stand_in, self.water_per_mm, f"Reconstructed ({result.facts['Method']})"
        )
        return [self.output]

    @contextmanager
    def resumable(self) -> Iterator[Path]:
        """A checkpoint's path beside the output. It outlives an interruption, and goes when the output is whole."""
        with claimed_folder(self.output, "fitting") as self._work:
            yield self._work / "checkpoint.pt"

    def save(self, result: Any, scan: ProjectionFile) -> None:
        super().save(result, scan)
        if self._work:
            shutil.rmtree(self._work, ignore_errors=True)
