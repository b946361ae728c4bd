"""The frames of Enhanced CT, each as the header of an ordinary CT image."""

from __future__ import annotations

from copy import copy

from pydicom import Dataset, uid
from pydicom.tag import Tag

ENHANCED_CLASSES = (uid.EnhancedCTImageStorage, uid.LegacyConvertedEnhancedCTImageStorage)

_SAME_NAME = """
    PixelSpacing SliceThickness ImagePositionPatient ImageOrientationPatient RescaleIntercept RescaleSlope RescaleType
    WindowCenter WindowWidth KVP ConvolutionKernel ReconstructionDiameter DataCollectionDiameter GantryDetectorTilt
    TableHeight RotationDirection RevolutionTime SingleCollimationWidth TotalCollimationWidth TableSpeed
    TableFeedPerRotation SpiralPitchFactor CTDIvol FocalSpots FilterType DistanceSourceToDetector
    IrradiationEventUID AnatomicRegionSequence
"""
_RENAMED = {
    "FrameType": "ImageType",
    "FrameAcquisitionNumber": "AcquisitionNumber",
    "FrameAcquisitionDateTime": "AcquisitionDateTime",
}
_ROUNDED = {"ExposureTimeInms": "ExposureTime", "XRayTubeCurrentInmA": "XRayTubeCurrent", "ExposureInmAs": "Exposure"}
_CONVERTED_ATTRIBUTES = (
    "UnassignedSharedConvertedAttributesSequence",
    "UnassignedPerFrameConvertedAttributesSequence",
)
_MULTI_FRAME_ONLY = {
    Tag(keyword)
    for keyword in """
    NumberOfFrames SharedFunctionalGroupsSequence PerFrameFunctionalGroupsSequence DimensionOrganizationSequence
    DimensionIndexSequence DimensionOrganizationType ConcatenationUID InConcatenationNumber InConcatenationTotalNumber
    ConcatenationFrameOffsetNumber SOPInstanceUIDOfConcatenationSource RepresentativeFrameNumber PixelPresentation
    VolumetricProperties VolumeBasedCalculationTechnique AcquisitionContextSequence ContentQualification
    ReferencedImageEvidenceSequence SourceImageEvidenceSequence ReferencedRawDataSequence AcquisitionDuration
    ContrastBolusAgentSequence StereoPairsPresent PixelData
    """.split()
}


def is_enhanced(dataset: Dataset) -> bool:
    return dataset.get("SOPClassUID") in ENHANCED_CLASSES


def frame_groups(dataset: Dataset, frame: int) -> dict[str, Dataset]:
    """The functional groups that apply to a frame, by keyword; its own come last and win."""
    groups: dict[str, Dataset] = {}
    shared = dataset.get("SharedFunctionalGroupsSequence") or []
    for holder in [*shared[:1], dataset.PerFrameFunctionalGroupsSequence[frame]]:
        groups.update({e.keyword: e.value[0] for e in holder if e.VR == "SQ" and e.keyword and e.value})
    return groups


def single_frame_header(dataset: Dataset, frame: int) -> Dataset:
    header = Dataset()
    for element in dataset:
        if element.tag not in _MULTI_FRAME_ONLY:
            header.add(copy(element))
    for name, group in frame_groups(dataset, frame).items():
        for element in group:
            if name in _CONVERTED_ATTRIBUTES or element.keyword in _SAME_NAME.split():
                header.add(copy(element))
            elif element.keyword in _RENAMED:
                setattr(header, _RENAMED[element.keyword], element.value)
            elif element.keyword in _ROUNDED and element.value is not None:
                setattr(header, _ROUNDED[element.keyword], round(element.value))
            elif element.keyword == "FrameLaterality":
                header.ImageLaterality = element.value
    if agents := dataset.get("ContrastBolusAgentSequence"):
        header.ContrastBolusAgent = agents[0].get("CodeMeaning", "")
    if header.get("ImageLaterality") and "Laterality" in header:
        del header.Laterality
    for required in ("KVP", "AcquisitionNumber", "SliceThickness", "PatientPosition"):
        header.setdefault(required, None)
    return header
