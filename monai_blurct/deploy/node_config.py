"""The node's YAML file."""

from __future__ import annotations

import difflib
import fnmatch
import re
import shlex
import ssl
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pydicom import Dataset
from pydicom.datadict import keyword_dict
from pydicom.multival import MultiValue

from monai_blurct.deploy.recipe import Recipe
from monai_blurct.errors import InputError, about
from monai_blurct.text_files import parse_yaml, read_text

FORMAT_VERSION = 1
RecipeParser = Callable[[Sequence[str], Path], Recipe]
"""From a command's words, and the folder that its paths start from."""


@dataclass(frozen=True)
class Peer:
    ae_title: str
    host: str
    port: int
    tls: ssl.SSLContext | None = None

    def __str__(self) -> str:
        return f"{self.ae_title} at {self.host}:{self.port}"


@dataclass(frozen=True)
class Route:
    """``match`` holds, for each DICOM keyword, the patterns of which one must fit."""

    name: str
    match: dict[str, list[str]]
    recipe: Recipe
    send_to: Peer

    def takes(self, header: Dataset) -> bool:
        return all(
            any(_fits(value, pattern) for value in _values(header, keyword) for pattern in patterns)
            for keyword, patterns in self.match.items()
        )


@dataclass(frozen=True)
class NodeConfig:
    address: Peer
    spool: Path
    spool_limit_bytes: int
    quiet_seconds: float
    allow: tuple[str, ...]
    routes: dict[str, Route]


def read_node_config(path: Path, parse_recipe: RecipeParser) -> NodeConfig:
    """Paths in the file start from its own folder."""
    text, folder = read_text(path), path.resolve().parent
    with about(path):
        optional = {
            "host": "127.0.0.1",
            "quiet_seconds": "10",
            "spool_limit_gb": "50",
            "tls": "",
            "format_version": "1",
        }
        given = _section(
            parse_yaml(text, 5, "ae_title: BLURCT"),
            "the file",
            ("ae_title", "port", "spool", "allow", "routes"),
            optional,
        )
        if _number("format_version", given["format_version"], 1, 1e6) > FORMAT_VERSION:
            raise InputError(
                f"its format_version is {given['format_version']}, and this release reads {FORMAT_VERSION}; upgrade"
            )
        if not isinstance(given["routes"], list):
            raise InputError("routes must be a list, with a dash before each route's name")
        routes: dict[str, Route] = {}
        for number, entry in enumerate(given["routes"], start=1):
            with about(f"route {number}"):
                route = _route(entry, folder, parse_recipe)
            if routes.setdefault(route.name, route) is not route:
                raise InputError(f"two routes are named {route.name!r}; rename one")
        return NodeConfig(
            _peer(given, folder, is_server=True),
            folder / Path(_text("spool", given["spool"])).expanduser(),
            round(1e9 * _number("spool_limit_gb", given["spool_limit_gb"], 1e-6, 1e6)),
            _number("quiet_seconds", given["quiet_seconds"], 0.05, 86400),
            tuple(_title("allow", title) for title in _listed(given["allow"])),
            routes,
        )


def _route(entry: Any, folder: Path, parse_recipe: RecipeParser) -> Route:
    given = _section(entry, "a route", ("name", "run", "send_to"), {"match": {}})
    if not re.fullmatch(r"\w[\w .-]{0,63}", name := _text("name", given["name"])):
        raise InputError(f"a name has up to 64 letters, digits, spaces, dots and dashes, unlike {name[:70]!r}")
    if not isinstance(given["match"], dict):
        raise InputError("match must pair DICOM keywords with values, as in {ConvolutionKernel: FC17}")
    match = {}
    for keyword, patterns in given["match"].items():
        if keyword not in keyword_dict or not keyword or (not patterns and patterns != ""):
            close = difflib.get_close_matches(keyword, keyword_dict, 1)
            raise InputError(
                f"match needs DICOM keywords with values, unlike {keyword[:64]!r}"
                + f"; did you mean {''.join(close)}?" * (close not in ([], [keyword]))
            )
        match[keyword] = [_text(keyword, pattern, may_be_empty=True) for pattern in _listed(patterns)]
    try:
        words = (
            shlex.split(given["run"])
            if isinstance(given["run"], str)
            else [_text("run", word) for word in _listed(given["run"])]
        )
    except ValueError as error:
        raise InputError(f"run must be a list of words, as in [kernel, --to, B70] ({error})") from error
    recipe = parse_recipe(words, folder)
    kernels = tuple(kernel for kernel in match.get("ConvolutionKernel", ()) if not re.search(r"[*?]", kernel))
    send_to = _section(given["send_to"], "send_to", ("ae_title", "host", "port"), {"tls": ""})
    # With the name in it, two routes that run one command make two series.
    recipe = replace(recipe, identity=repr((name, recipe.identity)), kernels=kernels)
    return Route(name, match, recipe, _peer(send_to, folder, is_server=False))


def _peer(given: dict[str, Any], folder: Path, is_server: bool) -> Peer:
    if (port := _number("port", given["port"], 1, 65535)) % 1:
        raise InputError(f"port must be a whole number, not {port:g}")
    if not re.fullmatch(r"[\w.:%-]{1,253}", host := _text("host", given["host"]), re.ASCII):
        raise InputError(f"host must be a name or an address alone, not {host[:70]!r}")
    return Peer(_title("ae_title", given["ae_title"]), host, int(port), _tls(given["tls"], folder, is_server))


def _tls(entry: Any, folder: Path, is_server: bool) -> ssl.SSLContext | None:
    if str(entry).lower() in ("", "false", "no", "off"):
        return None
    is_plain_client = not is_server and str(entry).lower() in ("true", "yes", "on")
    optional = {"key": "", "ca": ""} | ({} if is_server else {"certificate": ""})
    given = _section({} if is_plain_client else entry, "tls", ("certificate",) * is_server, optional)
    files = {name: folder / Path(_text(name, value)).expanduser() for name, value in given.items() if value}
    if missing := [file for file in files.values() if not file.is_file()]:
        raise InputError(f"tls: there is no file {missing[0]}; check the path")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if is_server else ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    try:
        if "certificate" in files:
            context.load_cert_chain(files["certificate"], files.get("key"), password="")
        if "ca" in files:
            context.load_verify_locations(files["ca"])
            context.verify_mode = ssl.CERT_REQUIRED
        elif not is_server:
            context.load_default_certs()
    except ssl.SSLError as error:
        raise InputError(
            f"tls: its files must be PEM, with the certificate's own key and no password ({error})"
        ) from error
    return context


def _section(entry: Any, name: str, required: Sequence[str], optional: dict[str, Any]) -> dict[str, Any]:
    known = [*required, *optional]
    if not isinstance(entry, dict):
        raise InputError(f"{name} must hold 'key: value' entries, with the keys {', '.join(known)}")
    for key in entry.keys() - set(known):
        close = difflib.get_close_matches(key.lower(), known, 1)
        raise InputError(
            f"the key {key[:40]!r} is unknown; "
            + (f"did you mean {close[0]}?" if close else f"{name} takes {', '.join(known)}")
        )
    if missing := [key for key in required if not entry.get(key)]:
        raise InputError(f"{name} needs {missing[0]}; see the manual's page on the node")
    return optional | {key: value for key, value in entry.items() if value}


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _text(key: str, value: Any, may_be_empty: bool = False) -> str:
    if not isinstance(value, str) or not (value.strip() or may_be_empty) or "\0" in value:
        raise InputError(f"{key} must be plain text, not {str(value)[:40]!r}")
    return value.strip()


def _title(key: str, value: Any) -> str:
    if not re.fullmatch(r"[ -+\--\[\]-~]{1,16}", title := _text(key, value)):
        raise InputError(
            f"{key}: an AE title has up to 16 ASCII characters, with no comma or backslash, unlike {title[:40]!r}"
        )
    return title


def _number(key: str, value: Any, least: float, most: float) -> float:
    if (
        not re.fullmatch(r"\+?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", text := _text(key, value))
        or not least <= float(text) <= most
    ):
        raise InputError(f"{key} must be a number from {least:g} to {most:g}, with no unit, not {text[:40]!r}")
    return float(text)


def _values(header: Dataset, keyword: str) -> list[str]:
    """Each of an element's values, and all of them as one. Enhanced CT keeps many in its functional groups."""
    groups = [
        *header.get("SharedFunctionalGroupsSequence", []),
        *header.get("PerFrameFunctionalGroupsSequence", [])[:1],
    ]
    nested = (element.value for group in groups for element in group.iterall() if element.keyword == keyword)
    value = header.get(keyword) if keyword in header else next(nested, None)
    parts = [
        str(part).strip() for part in (value if isinstance(value, MultiValue) else ["" if value is None else value])
    ]
    return [*parts, "\\".join(parts)]


def _fits(value: str, pattern: str) -> bool:
    if all(re.fullmatch(r"[+-]?\d{1,9}(\.\d*)?", text) for text in (value, pattern)):
        return float(value) == float(pattern)
    return fnmatch.fnmatchcase(value.casefold(), pattern.casefold().replace("[", "[[]"))
