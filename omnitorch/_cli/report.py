"""The HTML report that `audit` and `fit` write."""

from pathlib import Path

from omnitorch._audit import Report, as_page
from omnitorch._messages import note


def write_report(path: Path, reports: dict[str, Report], *, source: str, target: str) -> None:
    as_page(reports, path, source=source, target=target)
    note(f"wrote {path}")
