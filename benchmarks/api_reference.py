"""Writes docs/api.md from the exported names' signatures and docstrings: ``python -m benchmarks.api_reference``."""

import ast
import importlib
import inspect
import textwrap
from pathlib import Path

PAGE = Path(__file__).resolve().parents[1] / "docs" / "api.md"
PACKAGES = (
    "transforms bundle data tomography physics calibration metrics surface networks losses engines report".split()
)
INTRODUCTION = """# API reference

These names are kept in later releases; all others are internal. Bad input raises `monai_blurct.InputError`, a
`ValueError`.
`help(name)` explains each argument. Each transform also has a dictionary form (`d`, `D`, `Dict`), which takes
`keys` first.
The [MONAI Deploy operators](deployment.md#monai-deploy) are in `monai_blurct.deploy.operators`.
"""


def arguments(function):
    """As written in the source, less the annotations."""
    signature = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0].args
    for argument in (*signature.args, *signature.kwonlyargs, signature.vararg, signature.kwarg):
        if argument:
            argument.annotation = None
    signature.args = [argument for argument in signature.args if argument.arg != "self"]
    return ast.unparse(signature)


def row(name, value):
    try:
        listed = arguments(value.__init__ if inspect.isclass(value) else value)
    except (OSError, TypeError):
        # A dataclass's constructor has no source.
        listed = ", ".join(
            p.name if p.default is p.empty else f"{p.name}={p.default!r}"
            for p in inspect.signature(value).parameters.values()
        )
    summary = " ".join(inspect.cleandoc(value.__doc__ or "").split("\n\n")[0].split())
    summary = summary.replace("``", "`").replace(":class:", "").replace("|", "\\|")
    return f"| **`{name}`**`({listed})` | {summary} |"


def page():
    lines = [INTRODUCTION]
    for package in PACKAGES:
        module = importlib.import_module(f"monai_blurct.{package}")
        forms = {name + ending for name in module.__all__ for ending in ("d", "D", "Dict")}
        rows = [row(name, getattr(module, name)) for name in sorted(set(module.__all__) - forms, key=str.lower)]
        lines += [f"## `monai_blurct.{package}`\n", "| name | what it is |", "|---|---|", *rows, ""]
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
