"""Fine-tuning a bundle on local scans, into a whole new bundle."""

from __future__ import annotations

import hashlib
import json
import logging
import math
import shutil
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from monai_blurct import __version__
from monai_blurct.bundle.finding import find_bundle, read_config
from monai_blurct.bundle.running import parse_bundle, plain_errors, run_config
from monai_blurct.data.scans import PathLike
from monai_blurct.data.staging import check_destination, claimed_folder, staged
from monai_blurct.data.stored import save_json
from monai_blurct.data.weights import describe_weights
from monai_blurct.errors import InputError

logger = logging.getLogger(__name__)
_REPORT = Path("docs", "fine_tuning.json")
_CARD_END = "<!-- end of fine-tuning -->\n"


@dataclass(frozen=True)
class FineTuningReport:
    """Validation errors of the starting weights and of those handed back, which are never worse."""

    before: float
    after: float
    metric: str
    held_out: str
    linear_filter: float
    iterations: int
    best_iteration: int
    resumed_at: int
    minutes: float
    started_from: str

    def __str__(self) -> str:
        kept = "" if self.best_iteration else " Training brought no gain, so the starting weights were kept."
        return (
            f"Validation ({self.metric}; held out: {self.held_out}): before {self.before:.2f}, after {self.after:.2f}, "
            f"linear filter {self.linear_filter:.2f}. {self.iterations} iterations in {self.minutes:.1f} minutes.{kept}"
        )


def fine_tune(
    bundle: PathLike,
    dataset_dir: PathLike,
    output_dir: PathLike,
    target_dir: PathLike | None = None,
    minutes: float = 10.0,
    overwrite: bool = False,
    **options: Any,
) -> FineTuningReport:
    """Train on from a bundle's weights by its ``train.json`` and ``fine_tune.json``, and write a new bundle.

    Until it is whole, the run lives in a hidden folder beside ``output_dir``; the same call resumes it.
    ``options`` override the config's ids.
    """
    if not 0 < minutes < math.inf:
        raise InputError(f"--minutes must be positive, not {minutes}")
    root, output = find_bundle(bundle), Path(output_dir)
    folders = {"dataset_dir": Path(dataset_dir), "target_dir": None if target_dir is None else Path(target_dir)}
    inputs = [path for path in folders.values() if path is not None]
    check_destination(output, True, overwrite, [root, *inputs])
    if output.is_dir() and any(output.iterdir()) and not (output / _REPORT).is_file():
        raise InputError(f"{output}: it is not a fine-tuned bundle, so it is not replaced; write elsewhere")
    weights = root / "models" / "model.pt"
    with claimed_folder(output, "training") as work:
        settings = {**folders, "output_dir": work, "initial_weights": weights, "minutes": minutes, **options}
        parser = parse_bundle(root, ["train.json", "fine_tune.json"], settings)
        with plain_errors(f"{root}: its config cannot be built"):
            trainer, checkpoints, validation = map(
                parser.get_parsed_content, ("train::trainer", "checkpoints", "validation")
            )
        _forget_other_runs(work, _fingerprint([root, *inputs], {k: v for k, v in options.items() if k != "device"}))
        run_config(parser)
        best_iteration, after = min(checkpoints.history, key=lambda entry: entry[1])
        report = FineTuningReport(
            before=checkpoints.history[0][1],
            after=after,
            iterations=trainer.state.iteration,
            best_iteration=best_iteration,
            resumed_at=checkpoints.resumed_at,
            minutes=trainer.seconds / 60,
            started_from=describe_weights(weights),
            **validation.describe(),
        )
        with staged(output, is_folder=True, replaceable=("configs", "docs", "models", "LICENSE")) as folder:
            _write_bundle(root, folder, work / "model.pt", report, parser.get_parsed_content("bundle_files"))
        shutil.rmtree(work)
    return report


def _fingerprint(paths: Sequence[Path], options: dict[str, Any]) -> str:
    """Changes when the data, the starting bundle or a setting does. It spells out no path, which may name a patient."""
    files = [
        file for path in paths for file in ([path] if path.is_file() else sorted(path.rglob("*"))) if file.is_file()
    ]
    facts = [(str(file.resolve()), file.stat().st_size, file.stat().st_mtime_ns) for file in files]
    return hashlib.sha256(repr((facts, sorted(options.items()))).encode()).hexdigest()


def _forget_other_runs(work: Path, fingerprint: str) -> None:
    stamp = work / "fingerprint"
    if (work / "checkpoint.pt").exists() and (not stamp.exists() or stamp.read_text() != fingerprint):
        logger.warning("An interrupted run had other data or settings, so training started afresh.")
        (work / "checkpoint.pt").unlink()
    stamp.write_text(fingerprint)


def _write_bundle(root: Path, folder: Path, weights: Path, report: FineTuningReport, files: dict[str, Any]) -> None:
    """``files`` maps further paths in the bundle to their JSON content."""
    for source in root.rglob("*"):
        name = source.relative_to(root)
        if source.is_file() and name.parts[0] in ("configs", "docs", "LICENSE"):
            (folder / name).parent.mkdir(exist_ok=True)
            shutil.copyfile(source, folder / name)
    (folder / "models").mkdir()
    shutil.copyfile(weights, folder / "models" / "model.pt")
    for path, content in {**files, str(_REPORT): {"monai_blurct": __version__, **asdict(report)}}.items():
        save_json(content, folder / path, overwrite=True)

    metadata = read_config(root / "configs" / "metadata.json")
    digest = describe_weights(weights).rpartition(":")[2][:8]
    metadata["version"] = f"{metadata['version'].partition('+')[0]}+tuned.{digest}"
    metadata["changelog"] = {**metadata.get("changelog", {}), metadata["version"]: "Fine-tuned on local data."}
    metadata["eval_metrics"] = {"validation_before": report.before, "validation_after": report.after}
    (folder / "configs" / "metadata.json").write_text(json.dumps(metadata, indent=4) + "\n", encoding="utf-8")

    card = folder / "docs" / "README.md"
    base = card.read_text("utf-8").rpartition(_CARD_END)[2] if card.exists() else ""
    card.write_text(
        f"# Fine-tuned on local data\n\nFrom {report.started_from}. {report}\n\nThe held-out data also chose the "
        "checkpoint, so confirm the gain on other scans. The card below describes the weights that shipped, and its "
        f"figures do not apply to these.\n\n{_CARD_END}{base}",
        encoding="utf-8",
    )
