"""An audit of held-out predictions: every error with its noise, for whom, and at what cost."""

from omnitorch._audit.auditing import audit
from omnitorch._audit.comparisons import compare
from omnitorch._audit.features import for_rules
from omnitorch._audit.formatting import format_interval, format_number, format_signed, format_table
from omnitorch._audit.report import Report, as_page
from omnitorch._audit.tables import side_by_side

__all__ = [
    "Report",
    "as_page",
    "audit",
    "compare",
    "for_rules",
    "format_interval",
    "format_number",
    "format_signed",
    "format_table",
    "side_by_side",
]
