"""DICOM CT series, read and written with pydicom."""
