"""An audit of held-out predictions: every error, with error bars."""

from omnitorch._audit.auditing import audit
from omnitorch._audit.formatting import format_number, format_p_value, format_table
from omnitorch._audit.report import Report

__all__ = ["Report", "audit", "format_number", "format_p_value", "format_table"]
