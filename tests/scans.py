"""Test scans, written and read with pydicom alone so that they do not depend on the code under test."""

import subprocess

import numpy as np
import pydicom
import torch
from monai.data import MetaTensor
from pydicom import Dataset, FileMetaDataset, uid

from monai_blurct.physics import MTF, ct_noise
from monai_blurct.physics.phantoms import disc_image, resolution_phantom

SOFT = MTF.from_mtf50(0.35, 0.59, name="SOFT")
SHARP = MTF.from_mtf50(0.56, 0.94, name="SHARP")


def anatomy(slices=3, rows=40, columns=48, seed=0):
    """(slice, row, column) HU with edges and noise; no two slices, and no two axes, are alike."""
    volume = np.random.default_rng(seed).normal(0, 8, (slices, rows, columns))
    volume[:, rows // 4 : rows // 2, columns // 8 : columns // 2] += 600
    volume[:, -rows // 4 :, -columns // 3 :] -= 900
    return (volume + 20 * np.arange(slices)[:, None, None]).round()


def as_scan(volume, spacing=(0.6, 0.6, 2.0), **meta):
    affine = torch.diag(torch.tensor([*spacing, 1.0], dtype=torch.float64))
    return MetaTensor(torch.as_tensor(volume, dtype=torch.float32).permute(2, 1, 0)[None], affine=affine, meta=meta)


def ct_header(hu, z, slope=1, intercept=-1024, signed=False, bits=16, **tags):
    ds = Dataset()
    ds.file_meta = FileMetaDataset()
    ds.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    ds.SOPClassUID, ds.SOPInstanceUID = uid.CTImageStorage, uid.generate_uid()
    ds.StudyInstanceUID, ds.SeriesInstanceUID, ds.FrameOfReferenceUID = "1.2.3.1", "1.2.3.2", "1.2.3.3"
    ds.PatientName, ds.PatientID, ds.PatientPosition, ds.BodyPartExamined = "Test^Phantom", "P1", "HFS", "CHEST"
    ds.Modality, ds.ImageType, ds.ConvolutionKernel = "CT", ["ORIGINAL", "PRIMARY", "AXIAL"], "SOFT"
    ds.SeriesNumber, ds.SeriesDescription, ds.InstanceNumber, ds.AcquisitionNumber = 2, "Chest", 1, 1
    empty = "PatientBirthDate PatientSex StudyDate StudyTime StudyID AccessionNumber ReferringPhysicianName"
    for keyword in [*empty.split(), "Manufacturer", "KVP", "PositionReferenceIndicator"]:
        ds.setdefault(keyword, None)
    ds.ImagePositionPatient, ds.ImageOrientationPatient = [-10, -20, z], [1, 0, 0, 0, 1, 0]
    ds.PixelSpacing, ds.SliceThickness = [0.6, 0.6], 2
    ds.Rows, ds.Columns = hu.shape
    ds.SamplesPerPixel, ds.PhotometricInterpretation = 1, "MONOCHROME2"
    ds.BitsAllocated, ds.BitsStored, ds.HighBit, ds.PixelRepresentation = 16, bits, bits - 1, int(signed)
    ds.RescaleSlope, ds.RescaleIntercept = slope, intercept
    ds.add_new("PixelData", "OW", np.rint((hu - intercept) / slope).astype("<i2" if signed else "<u2").tobytes())
    for keyword, value in tags.items():
        setattr(ds, keyword, value)
    return ds


def write_series(folder, volume=None, heights=None, edit=None, prefix="", **tags):
    """``edit(dataset, index)`` may change each file before it is saved."""
    volume = anatomy() if volume is None else volume
    folder.mkdir(parents=True, exist_ok=True)
    for index, hu in enumerate(volume):
        ds = ct_header(hu, heights[index] if heights else 2.0 * index, **{"InstanceNumber": index + 1, **tags})
        if edit:
            edit(ds, index)
        pydicom.dcmwrite(folder / f"{prefix}{index}.dcm", ds, enforce_file_format=True)
    return folder


def write_pair(source, target, slices=5, seed=0, **tags):
    """One simulated scan in two kernels, with noise in the soft one alone."""
    for folder, mtf, noise_hu in ((source, SOFT, 12), (target, SHARP, 0)):
        volume = torch.stack([disc_image(resolution_phantom(70 * n + 20 * seed), 128, 0.8, mtf) for n in range(slices)])
        volume += ct_noise(volume.shape, (0.8, 0.8), mtf, noise_hu, torch.Generator().manual_seed(seed))
        names = {"ConvolutionKernel": mtf.name, "SeriesInstanceUID": f"1.8.{seed}", "PixelSpacing": [0.8, 0.8]}
        write_series(folder, volume.numpy(), [5.0 * n for n in range(slices)], signed=True, **names, **tags)


def item(**tags):
    ds = Dataset()
    ds.update(tags)
    return [ds]


def write_enhanced(path, volume, heights, slopes, phases=None):
    ds = ct_header(volume[0], 0, SOPClassUID=uid.EnhancedCTImageStorage, NumberOfFrames=len(volume))
    moved = "ImagePositionPatient ImageOrientationPatient PixelSpacing SliceThickness RescaleSlope RescaleIntercept"
    for keyword in [*moved.split(), "ConvolutionKernel", "KVP", "AcquisitionNumber"]:
        delattr(ds, keyword)
    ds.ImageType = ["ORIGINAL", "PRIMARY", "VOLUME", "NONE"]
    ds.SharedFunctionalGroupsSequence = item(
        PixelMeasuresSequence=item(PixelSpacing=[0.5, 0.6], SliceThickness=2),
        PlaneOrientationSequence=item(ImageOrientationPatient=[1, 0, 0, 0, 1, 0]),
        CTReconstructionSequence=item(ConvolutionKernel="SOFT", ConvolutionKernelGroup="SOFT_TISSUE"),
        CTXRayDetailsSequence=item(KVP=120),
    )
    ds.PerFrameFunctionalGroupsSequence = [
        item(
            PlanePositionSequence=item(ImagePositionPatient=[-10, -20, z]),
            PixelValueTransformationSequence=item(RescaleSlope=slope, RescaleIntercept=-1024, RescaleType="HU"),
            FrameContentSequence=item(TemporalPositionIndex=phase),
        )[0]
        for z, slope, phase in zip(heights, slopes, phases or [1] * len(volume), strict=True)
    ]
    ds.PixelData = np.rint((volume + 1024) / np.reshape(slopes, (-1, 1, 1))).astype("<u2").tobytes()
    ds.save_as(path, enforce_file_format=True)
    return path


def headers(folder):
    found = [pydicom.dcmread(file) for file in folder.rglob("*") if file.is_file()]
    return sorted(found, key=lambda ds: (int(ds.get("AcquisitionNumber") or 0), float(ds.ImagePositionPatient[2])))


def hounsfield(folder):
    return np.stack([ds.pixel_array * float(ds.RescaleSlope) + float(ds.RescaleIntercept) for ds in headers(folder)])


def validator_errors(dciodvfy, file):
    report = subprocess.run([dciodvfy, file], capture_output=True, text=True, errors="replace").stderr
    assert "CTImage" in report
    return {line for line in report.splitlines() if line.startswith("Error")}


def rms(values):
    return float(torch.as_tensor(values).double().square().mean().sqrt())
