"""The node's state on disk. It is whole after a kill at any moment.

Files are written before the ledger names them and removed after it stops, so opening only has to sweep up.
"""

from __future__ import annotations

import os
import shutil
import sqlite3
import sys
import threading
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from monai_blurct.errors import InputError

FORMAT_VERSION = 1
_LEDGER = "spool.sqlite"
_FOLDERS = ("incoming", "outgoing", "aside")
_REMEMBERED_SECONDS = 30 * 86400
_RESERVE_BYTES = 2**28
_SCHEMA = f"""
BEGIN;
CREATE TABLE images (key TEXT PRIMARY KEY, series TEXT NOT NULL, bytes INTEGER NOT NULL, received REAL NOT NULL);
CREATE TABLE tasks (image TEXT, route TEXT, series TEXT NOT NULL, state TEXT NOT NULL, PRIMARY KEY (image, route));
CREATE TABLE deliveries (name TEXT PRIMARY KEY, route TEXT NOT NULL, series TEXT NOT NULL, bytes INTEGER NOT NULL);
CREATE TABLE derived (series TEXT PRIMARY KEY, made REAL NOT NULL);
CREATE INDEX held ON images (bytes) WHERE bytes > 0;
CREATE INDEX by_state ON tasks (state, series, route);
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""


class SpoolFullError(Exception):
    pass


@dataclass(frozen=True)
class Work:
    """A series' images that wait for one route."""

    series: str
    route: str
    files: tuple[Path, ...]


@dataclass(frozen=True)
class Delivery:
    folder: Path
    route: str
    series: str


class Spool:
    """Images and series go by ``key_of`` their UIDs. A task is an image on a route: waiting, done, or set aside.

    An image whose tasks are all done is removed; its key stays for 30 days, so that a resend is recognised.
    """

    def __init__(self, folder: Path, limit_bytes: int) -> None:
        self.folder, self.limit_bytes, self._lock = folder, limit_bytes, threading.RLock()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        names = [entry.name for entry in folder.iterdir() if entry.name[0] != "." and entry.name != "lost+found"]
        if names and _LEDGER not in names:
            raise InputError(f"{folder}: it holds files and is no spool; name an empty folder")
        self._claim = _claimed(folder)
        try:
            self._ledger = sqlite3.connect(folder / _LEDGER, check_same_thread=False)
            self._open_ledger()
        except sqlite3.DatabaseError as error:
            raise InputError(
                f"{folder / _LEDGER}: it cannot be opened ({error}); restore it, or name a new spool"
            ) from error
        for name in _FOLDERS:
            (folder / name).mkdir(exist_ok=True)
        self._sweep_up()

    def close(self) -> None:
        with self._lock:
            self._ledger.close()
            if self._claim is not None:
                os.close(self._claim)

    def store(self, image: str, series: str, routes: Sequence[str], content: bytes) -> bool:
        """On return the image is on disk, or needs no more work. It says whether there is new work."""
        with self._transaction() as ledger:
            states = dict(ledger.execute("SELECT route, state FROM tasks WHERE image = ?", [image]).fetchall())
            if not (wanted := [route for route in routes if states.get(route, "aside") == "aside"]):
                return False
            file = self._file(series, image)
            more = len(content) - (file.stat().st_size if file.exists() else 0)
            if self._used_bytes() + more > self.limit_bytes or not self.has_room(len(content)):
                raise SpoolFullError
            _write(file, content)
            ledger.execute("REPLACE INTO images VALUES (?, ?, ?, ?)", [image, series, len(content), time.time()])
            for route in wanted:
                ledger.execute("REPLACE INTO tasks VALUES (?, ?, ?, 'waiting')", [image, route, series])
                # What was wrong may have been a missing or damaged slice, so the rest get another try.
                ledger.execute(
                    "UPDATE tasks SET state = 'waiting' WHERE state = 'aside' AND series = ? AND route = ?",
                    [series, route],
                )
        return True

    def has_room(self, needed_bytes: int) -> bool:
        return shutil.disk_usage(self.folder).free > needed_bytes + _RESERVE_BYTES

    def is_derived(self, series: str) -> bool:
        with self._transaction() as ledger:
            return bool(ledger.execute("SELECT 1 FROM derived WHERE series = ?", [series]).fetchall())

    def waiting(self) -> list[tuple[str, str]]:
        """Each series and route with work, the oldest first."""
        with self._transaction() as ledger:
            return ledger.execute(
                "SELECT series, route FROM tasks WHERE state = 'waiting' GROUP BY series, route ORDER BY MIN(rowid)"
            ).fetchall()

    def work(self, series: str, route: str) -> Work:
        with self._transaction() as ledger:
            rows = ledger.execute(
                "SELECT image FROM tasks WHERE state = 'waiting' AND series = ? AND route = ?", [series, route]
            )
            return Work(series, route, tuple(sorted(self._file(series, image) for (image,) in rows)))

    def new_output(self) -> Path:
        return self.folder / "outgoing" / uuid.uuid4().hex

    def finish(self, work: Work, output: Path, derived_series: str) -> None:
        for folder in (output, output.parent):
            _flush(folder)
        with self._lock:
            with self._transaction() as ledger:
                size = sum(file.stat().st_size for file in output.iterdir())
                ledger.execute(
                    "INSERT INTO deliveries VALUES (?, ?, ?, ?)", [output.name, work.route, work.series, size]
                )
                ledger.execute("REPLACE INTO derived VALUES (?, ?)", [derived_series, time.time()])
                self._mark(work, "done")
            shutil.rmtree(self._aside(work.series, work.route), ignore_errors=True)
            self._release(work.series)

    def set_aside(self, work: Work, reason: str) -> Path:
        folder = self._aside(work.series, work.route)
        with self._transaction():
            _write(folder / "reason.txt", f"Route {work.route}: {reason}\n".encode("utf-8", "replace"))
            for file in work.files:
                # A link takes no room. Where none can be made, the image is still in the incoming folder.
                with suppress(OSError):
                    (folder / file.name).unlink(missing_ok=True)
                    os.link(file, folder / file.name)
            self._mark(work, "aside")
        return folder

    def retry(self) -> None:
        with self._transaction() as ledger:
            ledger.execute("UPDATE tasks SET state = 'waiting' WHERE state = 'aside'")

    def deliveries(self) -> list[Delivery]:
        with self._transaction() as ledger:
            rows = ledger.execute("SELECT name, route, series FROM deliveries ORDER BY rowid")
            return [Delivery(self.folder / "outgoing" / name, route, series) for name, route, series in rows]

    def delivered(self, delivery: Delivery) -> None:
        with self._transaction() as ledger:
            ledger.execute("DELETE FROM deliveries WHERE name = ?", [delivery.folder.name])
        shutil.rmtree(delivery.folder, ignore_errors=True)

    def tidy(self) -> None:
        """Give up each series whose folder under aside was deleted, and forget what was done long ago."""
        with self._lock:
            with self._transaction() as ledger:
                aside = ledger.execute("SELECT DISTINCT series, route FROM tasks WHERE state = 'aside'").fetchall()
                dropped = [pair for pair in aside if not self._aside(*pair).exists()]
                ledger.executemany("DELETE FROM tasks WHERE state = 'aside' AND series = ? AND route = ?", dropped)
                old = [time.time() - _REMEMBERED_SECONDS]
                ledger.execute(
                    "DELETE FROM tasks WHERE image IN (SELECT key FROM images WHERE bytes = 0 AND received < ?)", old
                )
                ledger.execute("DELETE FROM images WHERE bytes = 0 AND received < ?", old)
            for series, _ in dropped:
                self._release(series)

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        with self._lock, self._ledger:
            yield self._ledger

    def _open_ledger(self) -> None:
        if (version := self._ledger.execute("PRAGMA user_version").fetchone()[0]) > FORMAT_VERSION:
            raise InputError(
                f"{self.folder}: the spool's format is version {version}, and this release reads "
                f"{FORMAT_VERSION}; upgrade"
            )
        self._ledger.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;" + _SCHEMA * (version == 0))

    def _sweep_up(self) -> None:
        held = self._ledger.execute("SELECT series, key FROM images WHERE bytes > 0").fetchall()
        files, outputs = {self._file(*row) for row in held}, {delivery.folder for delivery in self.deliveries()}
        for file in set(self.folder.glob("incoming/*/*")) - files:
            file.unlink()
        for folder in set((self.folder / "outgoing").iterdir()) - outputs:
            shutil.rmtree(folder, ignore_errors=True)
        for folder in (self.folder / "incoming").iterdir():
            self._release(folder.name)
        unfinished = self._ledger.execute("SELECT DISTINCT series, route FROM tasks WHERE state != 'done'")
        for reason in set(self.folder.glob("aside/*/reason.txt")) - {
            self._aside(*row) / "reason.txt" for row in unfinished
        }:
            shutil.rmtree(reason.parent, ignore_errors=True)
        self.tidy()

    def _release(self, series: str) -> None:
        """Remove the images that no route needs any more."""
        with self._transaction() as ledger:
            needed = "SELECT 1 FROM tasks WHERE image = key AND state != 'done'"
            free = ledger.execute(
                f"SELECT key FROM images WHERE bytes > 0 AND series = ? AND NOT EXISTS ({needed})", [series]
            ).fetchall()
            ledger.executemany("UPDATE images SET bytes = 0 WHERE key = ?", free)
        for (image,) in free:
            self._file(series, image).unlink(missing_ok=True)
        with suppress(OSError):
            (self.folder / "incoming" / series).rmdir()

    def _mark(self, work: Work, state: str) -> None:
        self._ledger.executemany(
            "UPDATE tasks SET state = ? WHERE image = ? AND route = ?",
            [(state, file.stem, work.route) for file in work.files],
        )

    def _used_bytes(self) -> int:
        sums = "SELECT (SELECT TOTAL(bytes) FROM images WHERE bytes > 0) + (SELECT TOTAL(bytes) FROM deliveries)"
        return int(self._ledger.execute(sums).fetchone()[0])

    def _file(self, series: str, image: str) -> Path:
        return self.folder / "incoming" / series / f"{image}.dcm"

    def _aside(self, series: str, route: str) -> Path:
        return self.folder / "aside" / f"{series[:12]}-{route}"


def _write(file: Path, content: bytes) -> None:
    if not file.parent.exists():
        file.parent.mkdir()
        _flush(file.parent.parent)
    partial = file.with_suffix(".partial")
    try:
        with partial.open("wb") as opened:
            opened.write(content)
            opened.flush()
            os.fsync(opened.fileno())
        partial.replace(file)
    finally:
        partial.unlink(missing_ok=True)
    _flush(file.parent)


def _flush(folder: Path) -> None:
    """A new name survives a power cut only once its folder is on disk too."""
    if sys.platform != "win32":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _claimed(folder: Path) -> int | None:
    if sys.platform == "win32":
        return None
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        raise InputError(f"{folder}: another node is using this spool; stop it, or give each its own") from None
    return descriptor
