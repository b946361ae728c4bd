"""Operators for the MONAI Deploy App SDK, which the ``deploy`` extra installs.

The SDK's own bundle operator casts images to 8 bits, and it has no writer for a derived CT series.
"""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from monai.data import MetaTensor
from monai.deploy.core import Operator

from monai_blurct.bundle.pipeline import Pipeline
from monai_blurct.data.dicom.headers import new_uid
from monai_blurct.data.dicom.series import series_in_files
from monai_blurct.data.scans import Destination, PathLike, ScanSource, read_scan, write_unstaged
from monai_blurct.data.staging import check_destination, staged
from monai_blurct.errors import InputError

__all__ = ["DerivedCTWriterOperator", "RestorationOperator"]


class RestorationOperator(Operator):
    """Runs a kernel, motion or deconvolution bundle on each selected series.

    Input ``study_selected_series_list`` comes from the SDK's ``DICOMSeriesSelectorOperator``. Output ``scans`` has,
    for each series, its phases as float32 MetaTensors in HU: (1, column, row, slice), with a RAS affine.

    Args:
        bundle: a shipped bundle's name, or a folder.
        options: values for its config's ids, such as ``{"to": "B70"}``.
    """

    def __init__(
        self, fragment: Any, *args: Any, bundle: PathLike, options: Mapping[str, Any] | None = None, **kwargs: Any
    ) -> None:
        self.pipeline = Pipeline(bundle, **(options or {}))
        super().__init__(fragment, *args, **kwargs)

    def setup(self, spec: Any) -> None:
        spec.input("study_selected_series_list")
        spec.output("scans")

    def compute(self, op_input: Any, op_output: Any, context: Any) -> None:
        selected = [
            one.series
            for study in op_input.receive("study_selected_series_list") or []
            for one in study.selected_series
        ]
        if not selected:
            raise InputError("no series was selected; check the input folder and the selector's rules")
        op_output.emit([self._restored(series) for series in selected], "scans")

    def _restored(self, selected: Any) -> list[MetaTensor]:
        """The files are read anew, so that they are sorted and checked as the command does it."""
        files = [Path(image.get_native_sop_instance().filename) for image in selected.get_sop_instances()]
        stacks = [stack for series in series_in_files(files, files[0].parent) for stack in series.stacks()]
        return [
            self.pipeline.restore(read_scan(ScanSource(files[0].parent, stack), allow_uneven=True)) for stack in stacks
        ]


class DerivedCTWriterOperator(Operator):
    """Writes the ``scans`` of a ``RestorationOperator`` as derived series, to ``series1``, ``series2`` and so on."""

    def __init__(
        self, fragment: Any, *args: Any, output_folder: PathLike, overwrite: bool = False, **kwargs: Any
    ) -> None:
        self.output_folder, self.overwrite = Path(output_folder), overwrite
        super().__init__(fragment, *args, **kwargs)

    def setup(self, spec: Any) -> None:
        spec.input("scans")

    def compute(self, op_input: Any, op_output: Any, context: Any) -> None:
        for number, phases in enumerate(op_input.receive("scans"), start=1):
            folder, series_uid = self.output_folder / f"series{number}", new_uid()
            check_destination(folder, True, self.overwrite)
            with staged(folder, is_folder=True) as stand_in:
                for scan in phases:
                    write_unstaged(scan, Destination(stand_in, series_uid))
