"""Keys in a scan's ``MetaTensor.meta``. Their values are all text, so that scans collate and cache."""

KERNEL = "kernel"
"""The reconstruction kernel's name, or "" where the file does not say."""

PADDING_HU = "padding_hu"
"""JSON: the [lowest, highest] ranges that the header declares as padding."""

DICOM_SOURCE = "dicom_source"
"""JSON: per slice, the [file, frame, SOP instance UID] that it was read from; "" for other formats."""

SLICES = "slices"
"""JSON: per slice, its first pixel's position in RAS millimetres, thickness and acquisition time."""

ACQUISITION = "acquisition"
"""The frame of reference UID, or "" where there is none."""

UNEVEN = "uneven_slices"
"""Why the affine does not place every slice, or "" where it does."""

DERIVATION = "derivation"
"""What was done to the pixels, for the header of the file that they are saved to."""

GEOMETRY = "scan_geometry"
"""Of projections. JSON: the arguments of their ``ScanGeometry``."""

PROJECTED_FROM = "projected_from"
"""Of projections. JSON: the voxels, axes and unit of the image that they were made from."""
