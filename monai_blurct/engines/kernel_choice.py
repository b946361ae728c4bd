"""Which profile converts a scan: a given one, or one from the catalogue for the kernel in its header."""

from __future__ import annotations

import logging
from collections import UserString
from functools import cached_property

from monai_blurct.data.catalogue import KernelLike, catalogue_profile, resolve_kernel, same_kernel
from monai_blurct.data.profiles import ProfileLike, load_profile
from monai_blurct.errors import InputError
from monai_blurct.physics.profile import KernelProfile
from monai_blurct.transforms.kernel_synthesis import check_source_kernel

logger = logging.getLogger(__name__)


class KernelChoice:
    """Files are read on first use, so that a config can be checked without them.

    Args:
        profile: a profile or its file.
        to_kernel: in place of a profile, the target: a catalogue name, an MTF file or a table.
        from_kernel: with ``to_kernel``, the source, if not the header's.
        unit: the frequency unit of tables that do not state theirs.
        force: apply a profile to scans whose kernel is not its source.
        default_profile: used when neither ``profile`` nor ``to_kernel`` is given.
    """

    def __init__(
        self,
        profile: ProfileLike | None = None,
        to_kernel: KernelLike | None = None,
        from_kernel: KernelLike | None = None,
        unit: str | None = None,
        force: bool = False,
        default_profile: ProfileLike | None = None,
    ) -> None:
        self.to_kernel, self.from_kernel = (
            str(kernel) if isinstance(kernel, UserString | int) else kernel for kernel in (to_kernel, from_kernel)
        )
        self.profile = default_profile if profile is None and to_kernel is None else profile
        self.unit, self.force = None if unit is None else str(unit), force

    @cached_property
    def _fixed_profile(self) -> KernelProfile | None:
        """The profile for every scan; None if it follows each header."""
        if (self.profile is None) == (self.to_kernel is None):
            raise InputError("give either --profile FILE, from 'blurct calibrate pair', or --to KERNEL")
        if self.profile is not None and self.from_kernel is not None:
            raise InputError("--from goes with --to, since a profile names its own source kernel; drop one")
        if self.profile is not None:
            return load_profile(self.profile)
        assert self.to_kernel is not None
        if self.from_kernel is not None:
            return catalogue_profile(self.from_kernel, self.to_kernel, self.unit)
        resolve_kernel(self.to_kernel, self.unit)
        return None

    def check(self, kernel: str, name: object) -> None:
        """Refuse what a header's kernel shows to be wrong. "" is a kernel that is not known yet."""
        if self._fixed_profile is None and not kernel:
            return
        self.profile_for(kernel, name)

    def fits(self, kernel: str) -> bool:
        """Whether a series in this kernel is one of those meant, among several."""
        fixed = self._fixed_profile
        if fixed is not None:
            return self.force or same_kernel(kernel, fixed.source_kernel)
        try:
            profile = self.profile_for(kernel, "")
        except InputError:
            return False
        return profile.source_kernel != profile.target_kernel

    def profile_for(self, kernel: str, name: object) -> KernelProfile:
        fixed = self._fixed_profile
        if fixed is None:
            assert self.to_kernel is not None
            if not kernel:
                raise InputError(f"{name}: it does not name its kernel; say which it is with --from")
            try:
                return catalogue_profile(kernel, self.to_kernel, self.unit, from_header=True)
            except InputError as error:
                raise InputError(f"{name}: {error}") from error
        if self.from_kernel is not None and kernel and not same_kernel(kernel, fixed.source_kernel):
            logger.warning("The header's kernel %s is taken as %s, as --from says.", kernel, fixed.source_kernel)
        elif not self.force:
            check_source_kernel(fixed, kernel, name)
        return fixed
