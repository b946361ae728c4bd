"""Arguments that several commands share."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

Input = Annotated[Path, Argument(metavar="IN", help="A DICOM folder or file, NIfTI, NRRD or MetaImage.")]
Output = Annotated[
    Path, Argument(metavar="OUT", help="Ends in .nii, .nii.gz, .nrrd, .mha or .mhd; with no ending, a DICOM folder.")
]
Series = Annotated[str | None, Option(help="The series to take, by number, UID or description.")]
Phase = Annotated[int | None, Option(min=1, help="The phase to take, from 1, where a series has several.")]
AllSeries = Annotated[bool, Option("--all", help="Take each series that fits, into a folder or file of its own.")]
Bundle = Annotated[
    Path | None, Option(metavar="DIR", help="Use this bundle. Its config is executable code, so it must be trusted.")
]
Device = Annotated[str | None, Option(help="cpu, cuda, cuda:1 and so on. Default: the GPU if there is one.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace existing output.")]
