"""Converting one series or volume, with UIDs that a repeat would give again."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path

import pydicom
from pydicom.uid import UID

from monai_blurct.bundle.pipeline import Pipeline
from monai_blurct.data.dicom.files import open_dicom, reading
from monai_blurct.data.dicom.frames import text
from monai_blurct.data.dicom.series import NoImagesError, find_series
from monai_blurct.data.scans import is_volume_file
from monai_blurct.data.staging import staged
from monai_blurct.deploy.recipe import Recipe
from monai_blurct.errors import InputError


class Converter:
    def __init__(self, recipe: Recipe) -> None:
        self.recipe, self.pipeline = recipe, Pipeline(recipe.bundle, **recipe.options)
        for kernel in recipe.kernels:
            self.pipeline.check_kernel(kernel)

    def __call__(self, files: Sequence[Path], output: Path, skips_misfits: bool) -> str:
        """Replace ``output`` by the result, whole or not at all. A series that is skipped returns why."""
        if is_volume_file(files[0]):
            self.pipeline.run(files[0], output, overwrite=True)
            return ""
        with tempfile.TemporaryDirectory(prefix="blurct-") as folder:
            links = {Path(folder, f"{number:06d}.dcm"): file for number, file in enumerate(files)}
            for link, file in links.items():
                _link(file, link)
            try:
                if skips_misfits and (reason := self._misfit(Path(folder))):
                    return reason
                with staged(output, is_folder=True) as stand_in:
                    self.pipeline.run(folder, stand_in)
                    self._relabel(files, stand_in)
            except InputError as error:
                message = str(error)
                for link, file in links.items():
                    message = message.replace(str(link), str(file))
                raise InputError(message.replace(folder, str(files[0].parent))) from error
        return ""

    def _misfit(self, folder: Path) -> str:
        try:
            series = find_series(folder)[0]
        except NoImagesError:
            return "it holds no images"
        fits = series.fault or self.pipeline.fits(series.kernel)
        return series.unsuitable or (
            "" if fits else f"its kernel, {series.kernel or 'unknown'}, is not one to convert from"
        )

    def _relabel(self, sources: Sequence[Path], folder: Path) -> None:
        """Images keep their sources' numbers, so those that arrive late fall into place."""
        numbers, series_uid = {}, ""
        for file in sources:
            with reading(file):
                header = open_dicom(file)
                numbers[text(header.get("SOPInstanceUID"))] = text(header.get("InstanceNumber"))
                series_uid = series_uid or text(header.get("SeriesInstanceUID"))
        given: set[str] = set()
        for file in sorted(folder.iterdir()):
            with reading(file):
                image = pydicom.dcmread(file)
                source = image.SourceImageSequence[0]
                source_uid, frame = text(source.get("ReferencedSOPInstanceUID")), source.get("ReferencedFrameNumber")
                uid = UID(self.recipe.derived_uid(series_uid, source_uid, frame))
                if uid in given:
                    raise InputError(
                        f"{sources[0].parent}: two of its images share one SOPInstanceUID; export it again"
                    )
                given.add(uid)
                image.SOPInstanceUID = image.file_meta.MediaStorageSOPInstanceUID = uid
                image.SeriesInstanceUID = self.recipe.derived_uid(series_uid)
                if frame is None and numbers.get(source_uid, "").isdecimal():
                    image.InstanceNumber = numbers[source_uid]
                image.save_as(file, enforce_file_format=True)


def _link(file: Path, link: Path) -> None:
    try:
        os.symlink(file.resolve(), link)
    except OSError:
        # Windows lets few users make links.
        shutil.copyfile(file, link)
