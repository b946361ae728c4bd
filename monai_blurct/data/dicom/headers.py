"""The headers that we write: derived from a source image, or made for a volume that has none."""

from __future__ import annotations

from collections.abc import Iterator
from datetime import datetime, timedelta, timezone

import numpy as np
from pydicom import Dataset, FileMetaDataset, uid
from pydicom.valuerep import format_number_as_ds

from monai_blurct import __version__
from monai_blurct.data.dicom.files import IMPLEMENTATION_UID
from monai_blurct.data.dicom.frames import text
from monai_blurct.data.dicom.stacks import LPS_TO_RAS
from monai_blurct.errors import InputError

_STALE = """
    SmallestImagePixelValue LargestImagePixelValue SmallestPixelValueInSeries LargestPixelValueInSeries
    SmallestImagePixelValueInPlane LargestImagePixelValueInPlane IconImageSequence HistogramSequence
    RealWorldValueMappingSequence ExtendedOffsetTable ExtendedOffsetTableLengths EncapsulatedPixelDataValueTotalLength
    PixelDataProviderURL PlanarConfiguration NumberOfFrames InstanceCreatorUID DigitalSignaturesSequence
    MACParametersSequence DataSetTrailingPadding ConvolutionKernelGroup SOPInstanceStatus SOPAuthorizationDateTime
    SOPAuthorizationComment InstanceCoercionDateTime VOILUTSequence
""".split()
_OVERLAY_GROUPS = range(0x6000, 0x6020, 2)


def new_uid() -> str:
    return str(uid.generate_uid(prefix=None))


def mark_as_derived(header: Dataset, frame_number: int | None, kernel: str, derivation: str) -> None:
    """Turn a source image's header into that of its derivative, still in the source's series."""
    source = Dataset()
    source.ReferencedSOPClassUID = header.get("SOPClassUID") or uid.CTImageStorage
    source.ReferencedSOPInstanceUID = header.get("SOPInstanceUID")
    if frame_number is not None:
        source.ReferencedFrameNumber = frame_number
    source.PurposeOfReferenceCodeSequence = [_code("121322", "Source image for image processing operation")]
    source.SpatialLocationsPreserved = "YES"
    header.SourceImageSequence = [source]
    header.pop("DerivationCodeSequence", None)
    _drop_stale_elements(header)

    image_type = text(header.get("ImageType")).split("\\")
    flavour = image_type[2:] if frame_number is None and len(image_type) > 2 and image_type[2] else ["AXIAL"]
    header.ImageType = ["DERIVED", "SECONDARY", *flavour]
    if earlier := text(header.get("DerivationDescription")):
        header.DerivationDescription = f"{_ascii(derivation)} Source: {earlier}"[:1024]
    else:
        header.DerivationDescription = _ascii(derivation)[:1024]
    changed = kernel and kernel != text(header.get("ConvolutionKernel"))
    if changed:
        header.ConvolutionKernel = _kernel_values(kernel)
    # The tag leads, since viewers cut long descriptions and the old one often names the old kernel.
    tag = f"[blurct {_ascii(kernel).replace(chr(92), '/')[:24]}]" if changed else "[blurct]"
    description = f"{tag} {text(header.get('SeriesDescription')).replace(chr(92), '/')}".strip()
    while len(description.encode()) > 64:
        description = description[:-1]
    header.SeriesDescription = description
    number = text(header.get("SeriesNumber"))
    header.SeriesNumber = int(number) + 1000 if number.isdecimal() and int(number) < 2**30 else 1000

    equipment = Dataset()
    equipment.PurposeOfReferenceCodeSequence = [_code("109102", "Processing Equipment")]
    equipment.Manufacturer = equipment.ManufacturerModelName = "monai-blurct"
    equipment.SoftwareVersions = __version__
    header.ContributingEquipmentSequence = [*(header.get("ContributingEquipmentSequence") or []), equipment]


def blank_headers(shape: tuple[int, ...], affine: np.ndarray, kernel: str, derivation: str) -> Iterator[Dataset]:
    """Headers for a (column, row, slice) volume in a new study with no patient."""
    lps = LPS_TO_RAS @ affine
    spacing = np.linalg.norm(lps[:3, :2], axis=0)
    along_row, along_column = (lps[:3, :2] / spacing).T
    if abs(along_row @ along_column) > 1e-3:
        raise InputError("the volume's slices are skewed, which DICOM cannot describe; write NIfTI or NRRD instead")
    study, frame_of_reference = new_uid(), new_uid()
    for index in range(shape[2]):
        header = Dataset()
        for keyword in """PatientName PatientID PatientBirthDate PatientSex StudyDate StudyTime StudyID AccessionNumber
            ReferringPhysicianName PatientPosition PositionReferenceIndicator Manufacturer KVP AcquisitionNumber
            Laterality""".split():
            header.setdefault(keyword, None)
        header.StudyInstanceUID, header.FrameOfReferenceUID = study, frame_of_reference
        header.Modality, header.SeriesNumber, header.SeriesDescription = "CT", 1, "[blurct]"
        header.ImageType = ["DERIVED", "SECONDARY", "AXIAL"]
        header.DerivationDescription = _ascii(derivation)[:1024]
        if kernel:
            header.ConvolutionKernel = _kernel_values(kernel)
        header.Columns, header.Rows = shape[:2]
        header.PixelSpacing = _decimals(spacing[::-1])
        header.ImageOrientationPatient = _decimals(np.r_[along_row, along_column])
        header.ImagePositionPatient = _decimals(lps[:3, 3] + index * lps[:3, 2])
        header.SliceThickness = _decimals(np.abs([np.cross(along_row, along_column) @ lps[:3, 2]]))
        header.SamplesPerPixel, header.PhotometricInterpretation = 1, "MONOCHROME2"
        header.BitsStored, header.PixelRepresentation = 16, 1
        header.RescaleSlope, header.RescaleIntercept, header.RescaleType = 1, 0, "HU"
        header.WindowCenter, header.WindowWidth = 40, 400
        yield header


def join_series(header: Dataset, series_uid: str, number: int) -> None:
    """Make the header that of a new image in that series."""
    created = datetime.now().astimezone()
    offset = text(header.get("TimezoneOffsetFromUTC"))
    if len(offset) == 5 and offset[0] in "+-" and offset[1:].isdecimal() and int(offset[1:3]) < 24:
        minutes = (60 * int(offset[1:3]) + int(offset[3:]) % 60) * (-1 if offset[0] == "-" else 1)
        created = created.astimezone(timezone(timedelta(minutes=minutes)))
    header.InstanceCreationDate, header.InstanceCreationTime = f"{created:%Y%m%d}", f"{created:%H%M%S}"
    header.SOPClassUID, header.SOPInstanceUID = uid.CTImageStorage, new_uid()
    header.SeriesInstanceUID, header.InstanceNumber = series_uid, number
    header.preamble = None
    header.file_meta = FileMetaDataset()
    header.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    header.file_meta.ImplementationClassUID = IMPLEMENTATION_UID
    header.file_meta.ImplementationVersionName = f"BLURCT {__version__}"[:16]


def _drop_stale_elements(header: Dataset) -> None:
    """Private elements go too: vendors keep thumbnails and the old kernel's parameters in them."""
    header.remove_private_tags()
    for keyword in _STALE:
        header.pop(keyword, None)
    for tag in list(header.keys()):
        # An overlay without data of its own lived in the old pixels' spare bits.
        lost_overlay = tag.group in _OVERLAY_GROUPS and (tag.group, 0x3000) not in header
        if tag.element == 0 or tag.group < 8 or lost_overlay:
            del header[tag]


def _code(value: str, meaning: str) -> Dataset:
    code = Dataset()
    code.CodeValue, code.CodingSchemeDesignator, code.CodeMeaning = value, "DCM", meaning
    return code


def _ascii(words: str) -> str:
    """Our own text stays within what every character set shares, so the source's set can stay as it is."""
    return "".join(c if " " <= c < "~" else "?" for c in words)


def _kernel_values(kernel: str) -> list[str]:
    return [part[:16] for part in _ascii(kernel).split("\\")]


def _decimals(values: np.ndarray) -> list[str]:
    return [format_number_as_ds(round(float(value), 8) + 0.0) for value in values]
