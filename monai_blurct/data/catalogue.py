"""The kernels that ship, and the names that they go by."""

from __future__ import annotations

import logging
import os
import re
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

from monai_blurct.data.mtf_files import TABLE_ENDINGS, read_mtf
from monai_blurct.data.profiles import load_profile
from monai_blurct.errors import InputError
from monai_blurct.physics.mtf import MTF
from monai_blurct.physics.profile import KernelProfile

logger = logging.getLogger(__name__)
KernelLike = MTF | str | os.PathLike[str]
FOLDER = Path(__file__).with_name("kernels")
NEUTRAL_PREFIX = "blurct-"

_OHKUBO = "Ohkubo et al. 2009 (doi:10.1118/1.3123762), as tabulated in ithron/CortidQCT"
_QUOTED = "MTF50 and MTF10 as quoted in bnel1201/pediatricIQphantoms; the curve through them is exp(-(f/a)^p)"
_ACR = "MTF50 and MTF10 at the bone insert of an ACR phantom on one scanner; the curve through them is exp(-(f/a)^p)"
_NEUTRAL = "a target that belongs to no vendor"
_TABLES = {
    "B40": {0.2: 0.97, 0.3: 0.81, 0.4: 0.58, 0.5: 0.37, 0.6: 0.21, 0.7: 0.11, 0.8: 0.046, 1.0: 0},
    "B70": {
        **{0.1: 1.092, 0.2: 1.246, 0.3: 1.382, 0.4: 1.415, 0.5: 1.331, 0.6: 1.07},
        **{0.75: 0.5, 0.8: 0.338, 0.9: 0.146, 1.0: 0.038, 1.1: 0.015, 1.2: 0},
    },
    "D": {0.2: 0.9685, 0.3: 0.8601, 0.4: 0.6923, 0.5: 0.5, 0.6: 0.3601, 0.8: 0.1608, 1.0: 0.0524, 1.2: 0.014, 1.4: 0},
}
_PAIRS = {"Toshiba": ("FC17", "FC56"), "Philips": ("UB", "YA")}


@dataclass(frozen=True)
class CatalogueEntry:
    """A kernel with an MTF of its own, or one that is known only against its ``partner``."""

    name: str
    vendor: str
    evidence: str
    """One of "published", "measured", "estimated" or, for the neutral targets, "defined"."""
    origin: str
    mtf: MTF | None = None
    partner: str = ""


@cache
def kernel_catalogue() -> tuple[CatalogueEntry, ...]:
    """Every kernel that ``--to`` and ``--from`` know by name."""

    def curve(name: str, vendor: str, evidence: str, origin: str, mtf: MTF | None = None) -> CatalogueEntry:
        mtf = mtf or MTF((0, *_TABLES[name]), (1, *_TABLES[name].values()))
        # GE has a SOFT and a STANDARD, so in headers the neutral kernels carry a prefix.
        named = replace(mtf, name=name if vendor else NEUTRAL_PREFIX + name, origin=f"{evidence}: {origin}")
        return CatalogueEntry(name, vendor, evidence, origin, named)

    lung = read_mtf(FOLDER / "LUNG.json")
    return (
        curve("soft", "", "defined", _NEUTRAL, MTF.from_mtf50(0.30, 0.52)),
        curve("standard", "", "defined", _NEUTRAL, MTF.from_mtf50(0.39, 0.63)),
        curve("sharp", "", "defined", _NEUTRAL, MTF.from_mtf50(0.60, 0.90)),
        curve("STANDARD", "GE", "measured", _ACR, MTF.from_mtf50(0.39, 0.63)),
        curve("LUNG", "GE", "estimated", lung.origin, lung),
        curve("B30", "Siemens", "published", _QUOTED, MTF.from_mtf50(0.35, 0.59)),
        curve("B40", "Siemens", "published", _OHKUBO),
        curve("B70", "Siemens", "published", _OHKUBO),
        curve("Br38", "Siemens", "measured", _ACR, MTF.from_mtf50(0.38, 0.64)),
        curve("D45", "Siemens", "published", _QUOTED, MTF.from_mtf50(0.56, 0.94)),
        curve("D", "Philips", "published", _OHKUBO),
        *(
            CatalogueEntry(name, vendor, "measured", _measured_pair(name, partner).origin, partner=partner)
            for vendor, pair in _PAIRS.items()
            for name, partner in (pair, pair[::-1])
        ),
    )


def find_kernel(name: str, from_header: bool = False) -> CatalogueEntry | None:
    """The entry that a vendor's spelling means. Scan modes and iterative strengths share their kernel's entry."""
    name, entries = name.strip(), kernel_catalogue()
    for entry in (entry for entry in entries if not entry.vendor):
        # Typed, "SHARP" can only mean ours, while "SOFT" and "STANDARD" are GE's.
        typed = name == entry.name or (name.casefold() == entry.name and name.upper() not in ("SOFT", "STANDARD"))
        if name.casefold() == NEUTRAL_PREFIX + entry.name or (typed and not from_header):
            return entry
    key = re.sub(r"^(GE|SIEMENS|PHILIPS|TOSHIBA|CANON)[\s:/_-]+", "", name.upper())
    key = re.sub(r"\\\s*\d$|\+$|\s", "", key)
    key = re.sub(r"^([A-Z]{1,2}\d\d)[FSDU]$", r"\1", {"STD": "STANDARD", "STND": "STANDARD"}.get(key, key))
    return next((entry for entry in entries if entry.vendor and entry.name.upper() == key), None)


def same_kernel(first: str, second: str) -> bool:
    """Whether two names mean one kernel: in the catalogue, or but for case and spaces."""
    entry = find_kernel(first, from_header=True)
    spelt_alike = "".join(first.casefold().split()) == "".join(second.casefold().split())
    return spelt_alike or (entry is not None and entry is find_kernel(second, from_header=True))


def load_mtf(kernel: KernelLike, unit: str | None = None) -> MTF:
    """The MTF of a catalogue kernel, an MTF file or a table. ``unit`` is for a table that does not state its own."""
    found = resolve_kernel(kernel, unit)
    if isinstance(found, MTF):
        return found
    if found.mtf is None:
        raise InputError(
            f"{found.name} is known only relative to {found.partner}; for any other kernel, measure a profile with "
            "'blurct calibrate pair' or its MTF with 'blurct calibrate phantom'"
        )
    return found.mtf


def resolve_kernel(kernel: KernelLike, unit: str | None = None, from_header: bool = False) -> MTF | CatalogueEntry:
    """Text from a header is only ever a name, never a path."""
    if isinstance(kernel, MTF):
        return kernel
    if isinstance(kernel, str) and (entry := find_kernel(kernel, from_header)):
        return entry
    is_path = (
        not isinstance(kernel, str) or kernel.lower().endswith((".json", *TABLE_ENDINGS)) or os.path.isfile(kernel)
    )
    if is_path and not from_header:
        return read_mtf(kernel, unit)
    raise InputError(
        f"the kernel '{kernel}' is not in the catalogue ('blurct kernels' lists it); measure it with 'blurct calibrate "
        f"pair' or 'blurct calibrate phantom'{', or name its equal with --from' if from_header else ''}"
    )


def catalogue_profile(
    source: KernelLike, target: KernelLike, unit: str | None = None, from_header: bool = False
) -> KernelProfile:
    """The profile between two kernels, each a catalogue name, an MTF or a file. A measured pair comes first.

    ``from_header`` says that ``source`` is a header's text.
    """
    first, second = resolve_kernel(source, unit, from_header), resolve_kernel(target, unit)
    for given, entry in ((source, first), (target, second)):
        if isinstance(entry, CatalogueEntry) and re.search(r"[+\\]", str(given)):
            logger.warning("%s is taken as %s; what the suffix adds is not modelled.", given, entry.name)
        if isinstance(entry, CatalogueEntry) and entry.evidence == "estimated":
            logger.warning("%s is an estimate; 'blurct calibrate' measures it on your scanner.", entry.name)
    if isinstance(first, CatalogueEntry) and isinstance(second, CatalogueEntry) and first.partner:
        if first.partner == second.name:
            return _measured_pair(first.name, second.name)
        if first is second:
            return KernelProfile(first.name, first.name, (0, 1), (1, 1), origin="the same kernel")
    before, after = (load_mtf(found if isinstance(found, MTF) else found.name) for found in (first, second))
    origin = "; ".join(f"{mtf.name} ({mtf.origin or 'a table'})" for mtf in (before, after))
    return replace(KernelProfile.from_mtfs(before, after), origin=f"ratio of the MTFs of {origin}")


@cache
def _measured_pair(source: str, target: str) -> KernelProfile:
    return load_profile(FOLDER / f"{source}-to-{target}.json")
