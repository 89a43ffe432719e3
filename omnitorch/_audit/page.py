"""Audits of one or more models on the same rows, as a self-contained HTML page."""

import base64
import io
import warnings
from collections.abc import Mapping
from importlib import resources
from itertools import combinations
from typing import TYPE_CHECKING, Any

import jinja2

from omnitorch import __version__
from omnitorch._audit import formatting, tables
from omnitorch._audit.verdict import Verdict, gain_is_tiny, is_tiny
from omnitorch._messages import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def render(
    reports: Mapping[Any, Any], *, source: str = "", target: str = "", whole: bool = True
) -> str:
    """`reports` maps each model's name to its report, or None to the only one.

    Unless `whole`, it is one element whose style leaves the surrounding page alone.
    """
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    environment.filters |= {
        "count": "{:,.0f}".format,
        "number": formatting.format_number,
        "signed": formatting.format_signed,
        "rate": formatting.format_rate,
        "p": formatting.format_p_value,
        "picture": _picture,
        "text": printable,
    }
    verdicts = [Verdict(report, name) for name, report in reports.items()]
    first = verdicts[0].report
    # Each pair of models is compared once.
    pairs = [(one, other.name) for one, other in combinations(verdicts, 2)] or [
        (verdicts[0], name) for name in dict.fromkeys(row.competitor for row in first.comparisons)
    ]
    template = resources.files(__package__).joinpath("page.html").read_text("utf-8")
    return environment.from_string(template).render(
        verdicts=verdicts,
        pairs=pairs,
        reports=reports,
        first=first,
        level=formatting.format_level(first.confidence),
        source=source,
        target=target,
        whole=whole,
        tables=tables,
        is_tiny=is_tiny,
        gain_is_tiny=gain_is_tiny,
        version=__version__,
    )


def _picture(figure: "Figure") -> str:
    """An SVG data address. Text stays text, so the browser's fonts show every script."""
    import matplotlib

    buffer = io.BytesIO()
    settings = matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "omnitorch"})
    with settings, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(buffer, format="svg", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"
