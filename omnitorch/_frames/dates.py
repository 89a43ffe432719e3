"""Times as the clock on the wall shows them, from typed columns or from text."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np

from omnitorch._frames.column import BLANKS, PADDING, Column, refuse
from omnitorch._messages import TableError, quoted

ISO = "iso"
_DAYS = (
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d.%m.%Y"),
    *("%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y", "%d/%m/%y", "%m/%d/%y"),
    *("%d %b %Y", "%d-%b-%Y", "%d-%b-%y", "%d %B %Y"),
)
_CLOCK = re.compile(r"[ T](\d\d?):(\d\d)(?::\d\d(?:\.\d+)?)? ?([AaPp][Mm])?$")
_DATE_START = re.compile(r"\d{1,4}[-/. ]\w{1,9}[-/. ]\d")
_GAP = np.datetime64("NaT", "s")
_NO_TIME = np.iinfo(np.int64).min
_EPOCH = datetime(1970, 1, 1)
_SECOND = timedelta(seconds=1)


def patterns_of(labels: list[str]) -> list[str]:
    """The ways in which all of these labels are dates. Several, if day and month could swap."""
    texts = [label for label in labels if label.lower() not in BLANKS]
    if not texts or not all(map(_DATE_START.match, texts)):
        return []
    if all(_parse(text, ISO) for text in texts):
        return [ISO]
    days = {_CLOCK.sub("", text) for text in texts}
    return [pattern for pattern in _DAYS if all(_parse(day, pattern) for day in days)]


def _parse(text: str, pattern: str) -> datetime | None:
    try:
        if pattern == ISO:
            return datetime.fromisoformat(text)
        if not (clock := _CLOCK.search(text)):
            return datetime.strptime(text, pattern)
        hour = int(clock[1]) % 12 + 12 * (clock[3].lower() == "pm") if clock[3] else int(clock[1])
        day = datetime.strptime(text[: clock.start()], pattern)
        return day.replace(hour=hour, minute=int(clock[2]))
    except ValueError:
        return None


def wall_times(column: Column, name: str, zone: str | None, pattern: str) -> np.ndarray:
    """``datetime64[s]``. A time that has a zone is moved to ``zone``, if there is one."""
    if column.kind == "date":
        times = column.values.astype("datetime64[s]")
        return times if column.zone is None else _local(times, zone or column.zone)
    if column.kind == "number":
        if len(column.present()):
            raise TableError(f"column {quoted(name)} holds numbers, but must hold dates")
        return np.full(len(column.values), _GAP)
    texts = [label.strip(PADDING) for label in column.labels]
    read = [_parse(text, ISO) or _parse(text, pattern) for text in texts]
    wrong = [t is None and text.lower() not in BLANKS for t, text in zip(read, texts, strict=True)]
    refuse(column, name, np.array(wrong, dtype=bool)[column.values], "is not a date")
    if zone is not None:
        read = [t.astimezone(_zone(zone)) if t and t.tzinfo else t for t in read]
    seconds = [(t.replace(tzinfo=None) - _EPOCH) // _SECOND if t else _NO_TIME for t in read]
    return np.array(seconds, dtype=np.int64).view("datetime64[s]")[column.values]


def _zone(name: str) -> tzinfo:
    if name[0] in "+-":
        return timezone(datetime.strptime(name, "%z").utcoffset() or timedelta())
    return UTC if name == "UTC" else ZoneInfo(name)


def _local(times: np.ndarray, zone: str) -> np.ndarray:
    import pyarrow as pa  # here, so that serving tensors loads no table library
    import pyarrow.compute as pc

    return np.asarray(pc.local_timestamp(pa.array(times).cast(pa.timestamp("s", zone))))


def calendar_part(times: np.ndarray, part: str) -> np.ndarray:
    """Days since 1970, the weekday from Monday's 0, the month or the hour. Gaps give any number."""
    seconds = times.view(np.int64)
    if part == "hour":
        return seconds // 3600 % 24
    days = seconds // 86_400
    if part == "date":
        return days
    if part == "weekday":
        return (days + 3) % 7
    return days.view("datetime64[D]").astype("datetime64[M]").view(np.int64) % 12 + 1


def periods(times: np.ndarray, unit: str) -> Column:
    """Each time's day, month, quarter or year, as a label."""
    cut = times.astype({"day": "datetime64[D]", "year": "datetime64[Y]"}.get(unit, "datetime64[M]"))
    distinct, codes = np.unique(cut, return_inverse=True)
    labels = ["" if np.isnat(period) else str(period) for period in distinct]
    if unit == "quarter":
        labels = [text and f"{text[:-3]}-Q{(int(text[-2:]) + 2) // 3}" for text in labels]
    return Column("category", codes, labels)
