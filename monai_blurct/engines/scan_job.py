"""One run of a restoring bundle: which scans it reads, and where their results go."""

from __future__ import annotations

import logging
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ignite.engine import Engine, Events

from monai_blurct.data.dicom.headers import new_uid
from monai_blurct.data.dicom.series import Series, choose_series, find_series
from monai_blurct.data.dicom.stacks import Stack
from monai_blurct.data.scans import (
    Destination,
    PathLike,
    ScanSource,
    choose_phase,
    is_dicom_destination,
    is_volume_file,
    refuse_uneven_volume,
    volume_ending,
)
from monai_blurct.data.staging import check_destination, staged
from monai_blurct.engines.kernel_choice import KernelChoice
from monai_blurct.errors import InputError

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Task:
    source: ScanSource
    name: Path
    """The result's path from the output's parent folder."""
    series_uid: str


class ScanJob:
    """The items of a bundle's dataset, and the evaluator's handler that makes their output appear all at once.

    Each item has an ``image`` to load and a ``destination`` to save to. Files are first touched when the
    evaluator starts, and everything that headers can show to be wrong is refused then.

    Args:
        series: the number, UID or description of the one series to take.
        all_series: take each series that fits, into a folder or file of its own.
        phase: take only this phase, from 1, of a series that has several.
        kernels: for kernel synthesis, what decides which scans fit.
    """

    def __init__(
        self,
        dataset_dir: PathLike,
        output_dir: PathLike,
        series: object = None,
        all_series: bool = False,
        phase: int | None = None,
        overwrite: bool = False,
        kernels: KernelChoice | None = None,
    ) -> None:
        self.input, self.output = Path(str(dataset_dir)), Path(str(output_dir))
        self.series, self.all_series, self.phase = None if series is None else str(series), all_series, phase
        self.overwrite, self.kernels = overwrite, kernels
        self._extras: dict[Path, Callable[[Path], object]] = {}
        self.written: list[Path] = []
        self._tasks: list[_Task] = []
        self._stand_in: Path | None = None
        self._staging = ExitStack()

    def attach(self, engine: Engine) -> None:
        engine.add_event_handler(Events.STARTED, self._start)
        engine.add_event_handler(Events.COMPLETED, self._finish)
        engine.add_event_handler(Events.EXCEPTION_RAISED, self._abandon)

    def also_write(self, path: Path, write: Callable[[Path], object]) -> None:
        """Have ``write`` make a further file when all scans are done; it appears with them or not at all."""
        self._extras[path] = write

    def __iter__(self) -> Iterator[dict[str, Any]]:
        for task in self._tasks if self._stand_in else self._plan():
            if self._stand_in:
                yield {
                    "image": task.source,
                    "destination": Destination(self._stand_in.parent / task.name, task.series_uid),
                }
            else:
                yield {"image": task.source, "destination": str(self.output.resolve().parent / task.name)}

    def _start(self) -> None:
        self._tasks = self._plan()
        self._stand_in = self._staging.enter_context(staged(self.output, is_dicom_destination(self.output)))

    def _finish(self) -> None:
        self._stand_in = None
        with self._staging:
            for path, write in self._extras.items():
                write(self._staging.enter_context(staged(path)))
        folder = self.output.parent if self.output.name == self.output.resolve().name else self.output.resolve().parent
        self.written = list(dict.fromkeys(folder / task.name for task in self._tasks)) + list(self._extras)

    def _abandon(self, engine: Engine, error: BaseException) -> None:
        self._stand_in = None
        # MONAI wraps what a transform raises; staging has to see a full disk for what it is.
        while type(error) is RuntimeError and isinstance(error.__cause__, RuntimeError | InputError | OSError):
            error = error.__cause__
        with self._staging:
            raise error

    def _plan(self) -> list[_Task]:
        if self.series is not None and self.all_series:
            raise InputError("--series picks one series and --all takes each; give only one of them")
        to_dicom, is_volume = is_dicom_destination(self.output), is_volume_file(self.input)
        check_destination(self.output, to_dicom, self.overwrite, [self.input])
        for path in self._extras:
            check_destination(path, False, self.overwrite, [self.input] if self.input.is_file() else [])
        # This reads the profile, so that a broken one is not taken for series that do not fit.
        self._check_kernel("")
        name = Path(self.output.resolve().name)
        if is_volume:
            if self.series is not None or self.phase not in (None, 1):
                raise InputError(f"{self.input}: a volume file has no series or phases to choose; drop that option")
            return [_Task(ScanSource(self.input), name, new_uid() if to_dicom else "")]

        tasks: list[_Task] = []
        for label, stacks in self._chosen_series().items():
            series_uid = new_uid() if to_dicom else ""
            for number, stack in enumerate(stacks, start=1):
                if to_dicom:
                    result = name / label
                else:
                    refuse_uneven_volume(stack.unevenness, self.input)
                    stem, ending = name.name[: -len(volume_ending(name))], name.name[-len(volume_ending(name)) :]
                    result = Path("_".join(filter(None, [stem, label, f"phase{number}" * (len(stacks) > 1)])) + ending)
                    check_destination(self.output.resolve().parent / result, False, self.overwrite, [self.input])
                tasks.append(_Task(ScanSource(self.input, stack), result, series_uid))
        return tasks

    def _chosen_series(self) -> dict[str, list[Stack]]:
        """Each series' phases, under the label that tells its output from the others'."""
        found = find_series(self.input)
        if not self.all_series:
            series = choose_series(found, self.series, self.input, "--series, or take each that fits with --all")
            return {"": self._fitting_phases(series)}
        chosen, skipped = {}, []
        for series in found:
            if reason := series.unsuitable or self._misfit(series):
                skipped.append(f"{series}: {reason}")
                continue
            label = f"series{re.sub(r'[^0-9]', '', series.number)[:12]}"
            label = next(name for n in range(len(found)) if (name := label + f"-{n + 1}" * (n > 0)) not in chosen)
            chosen[label] = self._fitting_phases(series)
        if not chosen:
            raise InputError(f"{self.input}: no series fits; check the kernels:" + "".join(f"\n  {s}" for s in skipped))
        for line in skipped:
            logger.warning("Skipped %s", line)
        return chosen

    def _misfit(self, series: Series) -> str:
        return "its kernel is not one to convert from" if self.kernels and not self.kernels.fits(series.kernel) else ""

    def _check_kernel(self, kernel: str) -> None:
        if self.kernels:
            self.kernels.check(kernel, self.input)

    def _fitting_phases(self, series: Series) -> list[Stack]:
        stacks = series.stacks()
        if self.phase is not None:
            stacks = [choose_phase(stacks, self.phase, self.input)]
        for stack in stacks:
            self._check_kernel(stack.kernel)
        if len(stacks) > 1:
            logger.warning("Series %s has %d phases, which are kept apart.", series.number, len(stacks))
        if self.kernels and not all(stack.kernel for stack in stacks):
            logger.warning("Series %s does not name its kernel, so that was not checked.", series.number)
        if self.kernels and not all(stack.is_axial for stack in stacks):
            logger.warning(
                "Series %s is not axial. Kernels act in the axial plane, so convert before reformatting if you can.",
                series.number,
            )
        return stacks
