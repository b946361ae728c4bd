"""Running a bundle's config, as ``python -m monai.bundle run`` does."""

from __future__ import annotations

from collections import UserString
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from monai.bundle import ConfigParser

from monai_blurct.bundle.finding import find_bundle, read_config
from monai_blurct.data.scans import PathLike
from monai_blurct.errors import InputError


def parse_bundle(bundle: PathLike, configs: Sequence[str], overrides: Mapping[str, Any]) -> ConfigParser:
    """A bundle's configs, merged. Overrides are values, never expressions, and None keeps the default."""
    root = find_bundle(bundle)
    file = root / "configs" / configs[0]
    content = {name: value for config in configs for name, value in read_config(root / "configs" / config).items()}
    given = {name: value for name, value in {"bundle_root": root, **overrides}.items() if value is not None}
    if unknown := sorted(given.keys() - content.keys()):
        raise InputError(f"{file}: it has no setting {unknown[0]!r}; give a bundle for this method")
    # MONAI would evaluate text that starts with $, @ or %, which a file name or a description may.
    content.update({k: UserString(v) if isinstance(v, str) and v[:1] in "$@%" else v for k, v in given.items()})
    content["_meta_"] = read_config(root / "configs" / "metadata.json")
    return ConfigParser(content)


def run_config(parser: ConfigParser) -> None:
    with plain_errors():
        for stage in ("initialize", "run", "finalize"):
            if stage in parser:
                parser.get_parsed_content(stage)


def run_bundle(bundle: PathLike, dataset_dir: PathLike, output_dir: PathLike, **options: Any) -> list[Path]:
    """Run a bundle, given by name or folder, and return the paths written. ``options`` override its config's ids.

    A config is executable code: run only bundles that you trust.
    """
    return list(run_job(bundle, dataset_dir, output_dir, options).written)


def run_job(
    bundle: PathLike,
    dataset_dir: PathLike,
    output_dir: PathLike,
    options: Mapping[str, Any],
    overlays: Sequence[str] = (),
) -> Any:
    """Run the bundle's inference config under those further ones, and return its ``job``."""
    paths = {"dataset_dir": Path(dataset_dir), "output_dir": Path(output_dir)}
    parser = parse_bundle(bundle, ["inference.json", *overlays], {**paths, **options})
    built(parser, bundle, "evaluator")
    run_config(parser)
    return parser.get_parsed_content("job")


def built(parser: ConfigParser, bundle: PathLike, name: str) -> Any:
    with plain_errors(f"{find_bundle(bundle)}: its config cannot be built"):
        return parser.get_parsed_content(name)


def load_network(
    bundle: PathLike = "ct_kernel_synthesis", device: str | torch.device = "cpu", **options: Any
) -> torch.nn.Module:
    """A bundle's trained network, frozen and ready for use in a transform. ``options`` override its config's ids."""
    with plain_errors():
        network: torch.nn.Module = parse_bundle(
            bundle, ["inference.json"], {"device": device, **options}
        ).get_parsed_content("network")
    return network.eval().requires_grad_(False)


@contextmanager
def plain_errors(context: str = "") -> Iterator[None]:
    """MONAI wraps each error in several of its own; ours is the one that names the cause."""
    try:
        yield
    except Exception as error:
        cause: BaseException = error
        while not isinstance(cause, InputError | KeyboardInterrupt | MemoryError) and cause.__cause__ is not None:
            cause = cause.__cause__
        if isinstance(cause, InputError | KeyboardInterrupt | MemoryError):
            raise cause from cause.__cause__
        if context:
            raise InputError(f"{context} ({' '.join(str(cause).split())[:300]}); repair the bundle") from error
        raise
