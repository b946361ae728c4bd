"""The frame, tables and pictures of a self-contained HTML page."""

from __future__ import annotations

import base64
from collections.abc import Sequence
from html import escape
from io import BytesIO

from matplotlib.figure import Figure

from monai_blurct import __version__

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 1280px; margin: 2em auto;
       padding: 0 1em }
h2 { border-top: 1px solid #ccd; padding-top: 1em } p { max-width: 50em } img { max-width: 100% }
table { border-collapse: collapse; margin: 1em 0 } th, td { text-align: left; padding: .2em 1.5em .2em 0;
        vertical-align: top; overflow-wrap: anywhere; border-bottom: 1px solid #eef } th { white-space: nowrap }
.row { display: flex; flex-wrap: wrap; gap: 1em 2em; align-items: center } .row > * { flex: 1 1 24em; min-width: 0 }
"""


def page(sections: str) -> str:
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>blurct report</title><style>{_STYLE}</style></head><body>
<h1>blurct report</h1>
<p>Made by monai-blurct {__version__}. It holds no names, IDs, dates or paths, but it does show anatomy.</p>
{sections}</body></html>
"""


def table(rows: Sequence[Sequence[str]], header: bool = False) -> str:
    def cell(text: str, is_title: bool) -> str:
        return f"<th>{escape(text)}</th>" if is_title else f"<td>{escape(text)}</td>"

    lines = (
        "".join(cell(text, x == 0 or (header and y == 0)) for x, text in enumerate(row)) for y, row in enumerate(rows)
    )
    return f"<table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>"


def picture(figure: Figure, description: str) -> str:
    png = BytesIO()
    figure.savefig(png, format="png", metadata={"Software": None})
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}">'
