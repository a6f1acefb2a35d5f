"""One HTML page with a result's summary and pictures. It loads nothing and runs nothing."""

import base64
import io
from collections.abc import Mapping
from html import escape
from typing import Any, BinaryIO

from tomo.records.result import Result

_CAPTIONS = {
    "model": "The model. Cells that no ray crosses are grey, or faded if the rays bend. Any "
    "without a velocity are grey. An arrow on the scale marks a few cells far beyond it.",
    "uncertainty": "Resolution is near 1 where the data alone decide a cell. The posterior "
    "deviation includes what the penalties leave open, and the noise deviation does not. "
    "Cells that lie on a bound, or that nothing determines, are grey.",
    "coverage": "Where the rays go, and their length in each cell.",
    "times": "The picks and their predictions. In uniform ground they lie on a line through 0, "
    "and the apparent velocity is the same at every angle. A line that misses 0 may mean a late "
    "trigger, and a bow in the velocities, anisotropy.",
    "shots": "The picks of each shot as dots, and their predictions as a line in the same colour. "
    "Crosses mark outliers.",
    "residuals": "Data minus prediction. A pattern means that the model leaves something out.",
    "sensors": "The residuals by source and receiver. A stripe, or a mean far from 0, points at "
    "one sensor's timing or position.",
    "statics": "The time that is added to each pick of a sensor, with its standard deviation.",
    "weight": "How the weight was chosen.",
    "convergence": "The misfit and the gradient at each iteration.",
    "spectrum": "Singular values.",
    "picard": "The data hold signal while |uᵀd| falls faster than the singular values. Where it "
    "levels off they hold noise, which the ratio magnifies.",
}
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff;
  max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
h1, td, li { overflow-wrap: anywhere; }
h2 { border-bottom: 1px solid #ccc; margin-top: 2.2rem; }
th { text-align: left; vertical-align: top; padding-right: 1.5rem; }
img { max-width: 100%; max-height: 42rem; }
.warnings { background: #fff4d6; padding: 0.7rem 0.7rem 0.7rem 2rem; }
"""


def write_png(figure: Any, file: BinaryIO) -> None:
    figure.savefig(file, format="png", pil_kwargs={"compress_level": 3})


def write_page(result: Result, file: BinaryIO, figures: Mapping[str, Any]) -> None:
    facts = dict(result.summary)
    warnings = facts.pop("warnings", ())
    title = escape(str(result.settings.get("input", "Result")))
    parts = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">",
        f"<title>{title}</title><style>{_STYLE}</style></head><body><h1>{title}</h1>",
        _table(result.text or facts),
    ]
    if warnings:
        items = "".join(f"<li>{escape(text)}</li>" for text in warnings)
        parts.append(f'<h2>Warnings</h2><ul class="warnings">{items}</ul>')
    for name in (name for name in _CAPTIONS if name in figures):
        write_png(figures[name], picture := io.BytesIO())
        source = f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
        parts.append(f"<h2>{name.capitalize()}</h2><p>{_CAPTIONS[name]}</p>")
        parts.append(f'<img alt="{name}" src="{source}">')
    settings = _table(result.settings | {"version": f"tomo {result.version}"})
    parts.append(f"<h2>Settings</h2>{settings}</body></html>\n")
    file.write("\n".join(parts).encode(errors="replace"))


def _table(rows: Mapping[str, Any]) -> str:
    cells = (
        f"<tr><th>{escape(str(k))}</th><td>{escape(str(v))}</td></tr>" for k, v in rows.items()
    )
    return f"<table>{''.join(cells)}</table>"
