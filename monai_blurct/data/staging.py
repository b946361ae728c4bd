"""Output that appears whole or not at all."""

from __future__ import annotations

import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from monai_blurct.data.dicom.files import looks_like_dicom, was_written_by_us
from monai_blurct.errors import InputError

INCOMPLETE_MARKER = "INCOMPLETE-blurct-was-interrupted"
_PREFIX = ".blurct-partial-"


def check_destination(destination: Path, is_folder: bool, overwrite: bool = False, inputs: Sequence[Path] = ()) -> None:
    """Refuse a destination that would change an input or lose a file."""
    real = destination.resolve()
    for source in (path.resolve() for path in inputs):
        if real.is_relative_to(source) or (source.is_relative_to(real) and is_folder):
            raise InputError(f"{destination}: it overlaps the input {source}, which is never changed; write elsewhere")
    pixels = real.with_suffix(".raw")
    if real.suffix.lower() in (".mhd", ".nhdr") and pixels.exists():
        is_shared = any(
            path.resolve().with_suffix(".raw") == pixels and path.suffix.lower() in (".mhd", ".nhdr") for path in inputs
        )
        if is_shared or not real.exists():
            raise InputError(
                f"{destination}: its pixels would replace {pixels.name}, another file's; choose another name"
            )
    ancestor = _existing_ancestor(real)
    if not ancestor.is_dir():
        raise InputError(f"{destination}: {ancestor} is a file, not a folder; write elsewhere")
    if not real.exists() or (is_folder and real.is_dir() and not _entries(real)):
        return
    if real.is_dir() != is_folder or not (real.is_dir() or real.is_file()):
        raise InputError(f"{destination}: it already exists and is no {'folder' if is_folder else 'file'}; rename it")
    if not overwrite:
        raise InputError(f"{destination}: it already exists; choose another name, or replace it with --overwrite")
    for entry in _entries(real) if is_folder else ():
        if entry.is_file() and looks_like_dicom(entry) and not was_written_by_us(entry):
            raise InputError(f"{destination}: it holds DICOM that blurct did not write ({entry.name}); write elsewhere")


def check_destinations(
    main: Path, is_folder: bool, files: Sequence[Path | None], overwrite: bool, inputs: Sequence[Path]
) -> None:
    """A command's main output, and the further files that were asked for."""
    check_destination(main, is_folder, overwrite, inputs)
    taken = [main.resolve()]
    for file in filter(None, files):
        check_destination(file, False, overwrite, inputs)
        if any(file.resolve().is_relative_to(other) for other in taken):
            raise InputError(f"{file}: it is, or lies within, another output of this command; write it elsewhere")
        taken.append(file.resolve())


@contextmanager
def staged(destination: Path, is_folder: bool = False, replaceable: Collection[str] = ()) -> Iterator[Path]:
    """Yield a hidden stand-in for ``destination``, which takes its place if the block ends well.

    Files written beside a stand-in file go beside the destination. From an existing folder only our own earlier
    output is removed, and the entries named in ``replaceable``.
    """
    real = destination.resolve()
    # A mount point or the working directory cannot be swapped for another folder, so it is filled.
    fixed = real.is_dir() and (os.path.ismount(real) or real == Path.cwd() or not os.access(real.parent, os.W_OK))
    try:
        with _workspace(real if fixed else _existing_ancestor(real)) as workspace:
            stand_in = workspace / "new" / real.name
            (stand_in if is_folder else stand_in.parent).mkdir(parents=True)
            yield stand_in
            _flush(workspace)
            real.parent.mkdir(parents=True, exist_ok=True)
            if not is_folder:
                # The named file comes last, so that a header never stands without its data.
                for file in sorted(stand_in.parent.iterdir(), key=lambda file: file == stand_in):
                    file.replace(real.parent / file.name)
                return
            existing = _entries(real) if real.exists() else []
            replaced = [entry for entry in existing if entry.name in replaceable or _is_ours(entry)]
            if fixed or replaced != existing:
                _fill(real, stand_in, replaced, workspace / "old")
            else:
                _swap(real, stand_in, workspace / "old")
    except OSError as error:
        raise InputError(
            f"{destination}: it cannot be written ({error.strerror or error}); free some space or write elsewhere"
        ) from error


@contextmanager
def claimed_folder(destination: Path, purpose: str) -> Iterator[Path]:
    """A hidden folder beside ``destination`` that one process at a time may use, and that outlives an interruption."""
    real = destination.resolve()
    missing = [parent for parent in real.parents if not parent.exists()]
    folder = real.with_name(f".{real.name}.blurct-{purpose}")
    is_new = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    with _locked(folder) as acquired:
        if not acquired and not is_new and sys.platform != "win32":
            raise InputError(
                f"{destination}: another process is {purpose} into it; wait for that one, or write elsewhere"
            )
        try:
            yield folder
        except InputError:
            # Bad input leaves nothing behind, but work that was saved is not thrown away for it.
            if not any(folder.glob("*.pt")):
                shutil.rmtree(folder, ignore_errors=True)
                with suppress(OSError):
                    for parent in missing:
                        parent.rmdir()
            raise


def write_file(destination: Path, write: Callable[[Path], object], overwrite: bool = False) -> None:
    check_destination(destination, is_folder=False, overwrite=overwrite)
    with staged(destination) as stand_in:
        write(stand_in)


def _existing_ancestor(path: Path) -> Path:
    return next((parent for parent in path.parents if parent.exists()), path)


def _entries(folder: Path) -> list[Path]:
    return [entry for entry in folder.iterdir() if not entry.name.startswith(_PREFIX)]


def _is_ours(entry: Path) -> bool:
    if entry.is_symlink():
        return False
    if entry.is_dir():
        return any(entry.iterdir()) and all(file.is_file() and _is_ours(file) for file in entry.iterdir())
    return entry.name == INCOMPLETE_MARKER or (entry.is_file() and was_written_by_us(entry))


def _swap(folder: Path, new: Path, old: Path) -> None:
    if folder.exists():
        shutil.copymode(folder, new)
        folder.rename(old)
    try:
        new.rename(folder)
    except BaseException:
        if old.exists() and not folder.exists():
            old.rename(folder)
        raise


def _fill(folder: Path, new: Path, replaced: list[Path], old: Path) -> None:
    """Exchange the contents by renaming, under a marker that tells of an interruption."""
    replaced = [entry for entry in replaced if entry.name != INCOMPLETE_MARKER]
    for entry in (folder / item.name for item in new.iterdir()):
        if entry.is_dir() and entry not in replaced and _entries(entry):
            raise InputError(f"{entry}: it holds files that blurct did not write; write elsewhere")
    old.mkdir()
    (folder / INCOMPLETE_MARKER).touch()
    for entry in replaced:
        entry.rename(old / entry.name)
    for entry in list(new.iterdir()):
        entry.replace(folder / entry.name)
    (folder / INCOMPLETE_MARKER).unlink()


def _flush(folder: Path) -> None:
    """A full disk may only show when the data is forced out."""
    for file in folder.rglob("*"):
        if file.is_file():
            with file.open("rb+") as opened:
                os.fsync(opened.fileno())


@contextmanager
def _workspace(parent: Path) -> Iterator[Path]:
    """A hidden folder, locked while in use. Unlocked ones are what killed runs left, and are removed."""
    for other in parent.glob(f"{_PREFIX}*/new"):
        with suppress(OSError), _locked(other.parent) as abandoned:
            if abandoned:
                shutil.rmtree(other.parent)
    workspace = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=parent))
    try:
        with _locked(workspace):
            yield workspace
    finally:
        shutil.rmtree(workspace, ignore_errors=True)


@contextmanager
def _locked(folder: Path) -> Iterator[bool]:
    if sys.platform == "win32":
        yield False
        return
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        acquired = False
        with suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            acquired = True
        yield acquired
    finally:
        os.close(descriptor)
