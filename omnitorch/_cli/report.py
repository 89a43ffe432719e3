"""The HTML report that `audit` and `fit` write."""

from pathlib import Path

from omnitorch._audit import Report, as_page
from omnitorch._core import replacing
from omnitorch._messages import note


def write_report(path: Path, reports: dict[str, Report], *, source: str, target: str) -> None:
    page = as_page(reports, source=source, target=target)
    with replacing(path) as scratch:
        scratch.write_text(page, encoding="utf-8")
    note(f"wrote {path}")
