"""Audits of one or more score columns: side by side, and as one self-contained HTML page."""

import base64
import io
import warnings
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING

import jinja2

from omnitorch import __version__
from omnitorch._audit import Report, format_number, format_p_value
from omnitorch._core import replacing
from omnitorch._messages import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def comparison(reports: dict[str, Report]) -> list[list[str]]:
    """A header, then a row for each figure with a cell for each score. ``*`` is beyond noise."""
    each = list(reports.values())
    rows = [["", *reports], ["log-loss", *(f"{format_number(r.log_loss)}  " for r in each)]]
    for key, finding in each[0].findings.items():
        found = [report.findings.get(key) for report in each]
        cells = [
            format_number(f.value if f else None) + (" *" if f and f.significant else "  ")
            for f in found
        ]
        rows.append([finding.label, *cells])
    return rows


def write_report(path: Path, table: str, target: str, reports: dict[str, Report]) -> None:
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    environment.filters |= {
        "number": format_number,
        "p": format_p_value,
        "picture": _picture,
        "text": printable,
    }
    template = resources.files(__package__).joinpath("report.html").read_text("utf-8")
    page = environment.from_string(template).render(
        table=table,
        target=target,
        reports=reports,
        comparison=comparison(reports),
        version=__version__,
    )
    with replacing(path) as scratch:
        scratch.write_text(page, encoding="utf-8")


def _picture(figure: "Figure") -> str:
    """An SVG data address. Text stays text, so the browser's fonts show every script."""
    import matplotlib

    buffer = io.BytesIO()
    settings = matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "omnitorch"})
    with settings, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(buffer, format="svg", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"
