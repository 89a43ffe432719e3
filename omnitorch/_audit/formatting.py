"""Numbers, names and tables as the text of a report."""

import textwrap


def one_line(text: str, width: int = 60) -> str:
    """Users' text on one line, with nothing in it that a terminal would obey."""
    text = "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
    return text if len(text) <= width else text[: width - 3] + "..."


def format_p_value(value: float | None) -> str:
    return "-" if value is None else "<0.0001" if value < 1e-4 else f"{value:.2g}"


def state_p_value(value: float) -> str:
    return "p < 0.0001" if value < 1e-4 else f"p = {value:.2g}"


def format_number(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:.1e}" if 1e-12 < abs(value) < 5e-5 else f"{value:.4f}"


def format_table(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    ]
    return "\n".join(line.rstrip() for line in lines)


def paragraphs(sentences: list[str]) -> str:
    return "\n".join(textwrap.fill(text, 96, subsequent_indent="  ") for text in sentences)


def format_rate(value: float) -> str:
    """A percentage, which keeps two digits of a rare outcome's."""
    return f"{100 * value:.2g}%" if 0 < abs(value) < 0.00995 else f"{value:.1%}"


def format_signed(value: float) -> str:
    return f"{value:+.1e}" if 1e-12 < abs(value) < 5e-5 else f"{value + 0.0:+.4f}"


def format_interval(low: float, high: float) -> str:
    return f"{format_signed(low)} to {format_signed(high)}"


def format_level(confidence: float) -> str:
    return f"{100 * confidence:g}%"


def joined(parts: list[str]) -> str:
    return " and ".join([", ".join(parts[:-1]), parts[-1]] if len(parts) > 1 else parts)
