"""Converting a whole archive, shared out among the ranks of ``torchrun``."""

from __future__ import annotations

import json
import os
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from datetime import timedelta
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import distributed

from monai_blurct.data.staging import check_destination, write_file
from monai_blurct.deploy.archive import Item, archive_folders, items_in, merged
from monai_blurct.deploy.recipe import Recipe, key_of
from monai_blurct.deploy.worker import Outcome, Worker
from monai_blurct.errors import InputError
from monai_blurct.progress import with_progress

FORMAT_VERSION = 1
SUMMARY = "summary.json"
_RECORDS = ".blurct-batch"
_STATES = {"done": "converted", "skipped": "skipped", "failed": "failed", "crashed": "failed"}
Value = TypeVar("Value")


@dataclass(frozen=True)
class Summary:
    """For each series or volume: its ``source``, ``output``, ``state``, ``reason`` and ``rank``."""

    entries: list[dict[str, Any]]
    ranks: int

    @property
    def counts(self) -> dict[str, int]:
        counts = Counter(entry["state"] for entry in self.entries)
        return {state: counts[state] for state in ("converted", "already done", "skipped", "failed")}

    def __str__(self) -> str:
        failures = [f"Failed: {entry['reason']}" for entry in self.entries if entry["state"] == "failed"]
        counts = ", ".join(f"{count} {state}" for state, count in self.counts.items())
        return "\n".join(
            [*failures, f"{len(self.entries)} series on {self.ranks} rank{'s' * (self.ranks > 1)}: {counts}."]
        )


def convert_archive(root: Path, output: Path, recipe: Recipe) -> Summary | None:
    """Every rank calls this, and the first returns the summary. All must see the same two folders."""
    if not root.is_dir():
        raise InputError(f"{root}: there is no such folder; give the archive's")
    if not (output / _RECORDS).is_dir():
        if output.is_dir() and any(output.iterdir()):
            raise InputError(f"{output}: it holds files, and is no batch's output; name an empty folder")
        check_destination(output, True, False, [root])
    with _ranks() as (rank, ranks), ExitStack() as running:
        if "LOCAL_RANK" in os.environ and torch.cuda.is_available() and not recipe.options.get("device"):
            device = f"cuda:{int(os.environ['LOCAL_RANK']) % torch.cuda.device_count()}"
            recipe = replace(recipe, options=recipe.options | {"device": device})
        worker = running.enter_context(closing(Worker({"the command": recipe})))
        worker.start()
        folders = with_progress(archive_folders(root)[rank::ranks], "Reading headers")
        items = merged(_gathered([item for folder in folders for item in items_in(folder, root)], ranks))
        if not items:
            raise InputError(f"{root}: it holds no DICOM series and no NIfTI, NRRD or MetaImage file; check the path")
        batch = _Batch(root, output, recipe)
        # Each rank decides for its own part, since another may be writing records already.
        is_done = dict(_gathered([(item.key, batch.is_done(item)) for item in items[rank::ranks]], ranks))
        entries = [batch.entry(item, "already done", "", None) for item in items[rank::ranks] if is_done[item.key]]
        for item in with_progress(_share([item for item in items if not is_done[item.key]], rank, ranks), "Converting"):
            outcome = batch.convert(item, worker)
            entries.append(batch.entry(item, _STATES[outcome.kind], outcome.reason, rank))
        summary = Summary(sorted(_gathered(entries, ranks), key=lambda entry: entry["source"]), ranks)
    if rank:
        return None
    _write_json({"counts": summary.counts, "series": summary.entries}, output / SUMMARY)
    return summary


class _Batch:
    """A record, written after each result, says which files it was made from."""

    def __init__(self, root: Path, output: Path, recipe: Recipe) -> None:
        self.root, self.output, self.records = root, output, output / _RECORDS
        stamp, command = self.records / "command.json", key_of(recipe.identity)
        if stamp.exists() and _read_json(stamp).get("command") != command:
            raise InputError(
                f"{output}: it was made by another command, or another profile or bundle; name a new folder"
            )
        self.records.mkdir(parents=True, exist_ok=True)
        _write_json({"command": command}, stamp)

    def is_done(self, item: Item) -> bool:
        record = _read_json(self.records / f"{item.key}.json")
        return not item.fault and (self.output / item.name).exists() and record.get("files") == self._fingerprint(item)

    def convert(self, item: Item, worker: Worker) -> Outcome:
        if item.fault:
            return Outcome("failed", item.fault)
        files = self._fingerprint(item)
        outcome = worker.convert("the command", item.files, self.output / item.name, skips_misfits=True)
        if outcome.kind == "done":
            _write_json({"files": files}, self.records / f"{item.key}.json")
        return Outcome("crashed", f"{item.files[0].parent}: {outcome.reason}") if outcome.kind == "crashed" else outcome

    def entry(self, item: Item, state: str, reason: str, rank: int | None) -> dict[str, Any]:
        source = item.files[0].relative_to(self.root) if item.files else item.name
        output = str(item.name) if state in ("converted", "already done") else None
        return {"source": str(source), "output": output, "state": state, "reason": reason, "rank": rank}

    def _fingerprint(self, item: Item) -> str:
        """Not by time, which a copy of the archive would change."""
        return key_of(
            repr([(str(file.relative_to(self.root)), file.exists() and file.stat().st_size) for file in item.files])
        )


@contextmanager
def _ranks() -> Iterator[tuple[int, int]]:
    if int(os.environ.get("WORLD_SIZE", "1")) == 1:
        yield 0, 1
        return
    # Only lists of names pass between ranks, so gloo serves GPUs too. One rank may finish days before another.
    distributed.init_process_group("gloo", timeout=timedelta(days=30))
    try:
        yield distributed.get_rank(), distributed.get_world_size()
    finally:
        distributed.destroy_process_group()


def _gathered(own: list[Value], ranks: int) -> list[Value]:
    parts: list[Any] = [own] * ranks
    if ranks > 1:
        distributed.all_gather_object(parts, own)
    return [value for part in parts for value in part]


def _share(items: list[Item], rank: int, ranks: int) -> list[Item]:
    """The largest first, each to the rank that has the fewest files so far."""
    loads, own = [0] * ranks, []
    for item in sorted(items, key=lambda item: (-len(item.files), item.name)):
        taker = loads.index(min(loads))
        loads[taker] += len(item.files) + 1
        own += [item] * (taker == rank)
    return own


def _read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_text("utf-8"))
    except (OSError, ValueError):
        return {}
    return content if isinstance(content, dict) else {}


def _write_json(content: dict[str, Any], path: Path) -> None:
    text = json.dumps({"format_version": FORMAT_VERSION, **content}, indent=2) + "\n"
    write_file(path, lambda file: file.write_text(text, "utf-8"), overwrite=True)
