"""An audit's findings in plain sentences, each of which says what failed and by how much."""

from collections.abc import Sequence
from dataclasses import dataclass

from omnitorch._audit.formatting import (
    format_level,
    format_number,
    format_rate,
    joined,
    one_line,
    state_p_value,
)
from omnitorch._audit.records import (
    INFINITE_LOG_LOSS,
    PROPER,
    TOP_LABEL_ERROR,
    Comparison,
    Group,
    Results,
    by_miscalibration,
)
from omnitorch._messages import counted

# An error in a probability is tiny below both of these: one point, and a tenth of the rarer rate.
_TINY_ERROR, _TINY_SHARE = 0.01, 0.1
_TINY_GAIN = 0.005  # of the competitor's loss
_FEW_IDS = 30
_NAMED_LOSSES = 3
_BORDERLINE = " It is borderline: among all the checks made, noise could explain it."
_CALIBRATION_CHECKS = {
    "calibration": PROPER,
    "top label": TOP_LABEL_ERROR,
    "weight functions": "weighted_calibration_error",
}


def is_tiny(error: float, rate: float) -> bool:
    return abs(error) < min(_TINY_ERROR, _TINY_SHARE * min(rate, 1 - rate))


def gain_is_tiny(row: Comparison) -> bool:
    return abs(row.difference) < _TINY_GAIN * abs(row.competitor_cost)


def _quote(text: str) -> str:
    return f'"{one_line(text, 160)}"'


def _tiny(tiny: bool) -> str:
    return " by a tiny amount" if tiny else ""


@dataclass(frozen=True)
class Verdict:
    """`name` is that of the predictions, where several are reported together."""

    report: Results
    name: str | None = None

    def sentences(self) -> list[str]:
        rivals = dict.fromkeys(row.competitor for row in self.report.comparisons)
        return [
            f"{self.finding()} ({self.evidence()}).",
            self.calibration(),
            *(sentence for rival in rivals for sentence in self.against(rival)),
            *self.who(),
            *self.auditor(),
            *self.caveats(),
            self.bound(),
        ]

    @property
    def _subject(self) -> str:
        return "The predictions" if self.name is None else f"The {_quote(self.name)} predictions"

    @property
    def _level(self) -> str:
        return format_level(self.report.confidence)

    @property
    def _auditor_alone(self) -> bool:
        """Whether the auditor finds a bias that no group or subgroup names."""
        failed = self.report.failed
        return "auditor" in failed and {"subgroups", "groups"}.isdisjoint(failed)

    def faults(self) -> list[tuple[str, bool]]:
        """What the predictions are, by each check that failed, and whether the effect is tiny."""
        report, faults = self.report, {}
        errors = [key for check, key in _CALIBRATION_CHECKS.items() if check in report.failed]
        if errors:
            faults["miscalibrated"] = all(map(self._error_is_tiny, errors))
        searched: dict[str, Sequence[Group]]
        searched = {"subgroups": report.subgroups, "groups": report.groups}
        for groups in (own for check, own in searched.items() if check in report.failed):
            biased = [group for group in groups if group.significant]
            large = [group for group in biased if not is_tiny(group.bias, group.predicted)]
            again = any(fault.startswith("biased") for fault in faults)
            faults[
                f"{'' if again else 'biased '}for {_quote((large or biased)[0].name)}"
            ] = not large
        if self._auditor_alone:
            faults["biased along a pattern in the features"] = self._error_is_tiny("auditor")
        if "competitors" in report.failed and not faults:
            faults["biased along a competitor's scores"] = self._error_is_tiny(
                "hypothesis_oi_error"
            )
        return list(faults.items())

    def _error_is_tiny(self, key: str) -> bool:
        report = self.report
        each = [own for own in (*report.classes, report.top_label) if own and key in own.findings]
        if not each:
            return is_tiny(report.findings[key].value, report.mean_prediction)
        failed = [own for own in each if own.findings[key].significant]
        return all(is_tiny(own.findings[key].value, own.predicted) for own in failed)

    def finding(self) -> str:
        faults = [fault + _tiny(tiny) for fault, tiny in self.faults()]
        found = f"are {joined(faults)}" if faults else "show no miscalibration or bias beyond noise"
        return f"{self._subject} {found}"

    def evidence(self) -> str:
        report, rows = self.report, counted(self.report.rows, "row")
        if round(report.effective_rows) != report.rows:
            rows += f", which count as {counted(round(report.effective_rows), 'independent row')}"
        return f"{state_p_value(report.p_value)} over all checks, on {rows}"

    def calibration(self) -> str:
        report, whose, found = self.report, "Their", self.report.findings[PROPER]
        if report.classes:
            clearest = by_miscalibration(report.classes)[0]
            found, kind = clearest.findings[PROPER], "class" if report.top_label else "label"
            whose = f"For the {kind} {_quote(clearest.name)}, where it is clearest, their"
        text = (
            f"{whose} proper calibration error is {format_number(found.value)}, and noise alone "
            f"explains up to {format_number(found.detectable)}. For a loss with values in [-1, 1], "
            "the cost of acting on them in these rows differs from the promised cost by at most "
            "that error."
        )
        if found.significant and "calibration" not in report.failed:
            text += _BORDERLINE
        return " ".join([text, *self.top_label()])

    def top_label(self) -> list[str]:
        if (top := self.report.top_label) is None:
            return []
        return [
            f"The likeliest class is given {format_rate(top.predicted)} on average, and is right "
            f"in {format_rate(top.observed)} of rows."
        ]

    def against(self, competitor: str) -> list[str]:
        """Which of the two is better in log-loss, and in each of the user's losses."""
        first, *rows = (row for row in self.report.comparisons if row.competitor == competitor)
        rival = _quote(competitor)
        if first.significant:
            low, high = sorted(map(abs, (first.low, first.high)))
            word = "better" if first.difference < 0 else "worse"
            opening = (
                f"{self._subject} are {word} than {rival}{_tiny(gain_is_tiny(first))}: their "
                f"log-loss is {format_number(abs(first.difference))} "
                f"{'lower' if first.difference < 0 else 'higher'} ({self._level} interval "
                f"{format_number(low)} to {format_number(high)})."
            )
        else:
            opening = (
                f"{self._subject} are neither clearly better nor clearly worse than {rival}: their "
                f"log-loss is {format_number(first.cost)} against "
                f"{format_number(first.competitor_cost)}."
            )
        return [opening, *([f"Decisions from them cost {_by_loss(rows)}."] if rows else [])]

    def who(self) -> list[str]:
        report, sentences = self.report, []
        if report.subgroups:
            none = "A search of the features finds no subgroup that is biased beyond noise."
            opening = "A search of the features finds the clearest bias in"
            sentences.append(self._clearest("subgroups", report.subgroups, opening) or none)
        elif "auditor" in report.findings:
            sentences.append("A search of the features finds no subgroup that stands out.")
        if self._auditor_alone:
            sentences.append(
                "A model of the features does find a pattern in the errors, of size "
                f"{format_number(report.findings['auditor'].value)}, which no short rule "
                "describes. Fitting on more rows is the usual remedy."
            )
        if report.groups:
            none = f"No group is biased beyond noise ({report.groups_tested:,} checked)."
            opening = "The clearest bias is in the group"
            sentences.append(self._clearest("groups", report.groups, opening) or none)
        return sentences

    def _clearest(self, check: str, groups: Sequence[Group], opening: str) -> str:
        if not (group := groups[0]).significant:
            return ""
        of = "" if group.outcome is None else f" for {_quote(group.outcome)}"
        text = (
            f"{opening} {_quote(group.name)} ({counted(group.rows, 'row')}): "
            f"{format_rate(group.predicted)} predicted{of}, {format_rate(group.observed)} observed "
            f"({state_p_value(group.p_value)})."
        )
        text += " That is tiny." if is_tiny(group.bias, group.predicted) else ""
        return text + ("" if check in self.report.failed else _BORDERLINE)

    def auditor(self) -> list[str]:
        if (found := self.report.findings.get("auditor")) is None:
            return []
        outcome = "a violation" if found.significant else "no violation beyond noise"
        return [
            f"An auditor trained on the features of half the rows finds {outcome} on the others: "
            f"the multiaccuracy error is at least "
            f"{format_number(self.report.multiaccuracy_lower_bound)}, with {self._level} "
            "confidence. This is a lower bound; another auditor may find more."
        ]

    def caveats(self) -> list[str]:
        report, sentences = self.report, []
        clipped = max([report.log_loss_clipped, *(row.clipped for row in report.comparisons)])
        if clipped:
            whose = "the predictions" if report.log_loss_clipped == clipped else "a model"
            sentences.append(
                f"On {counted(clipped, 'row')}, {whose} gave the outcome a probability of 0. The "
                f"log-loss there is infinite, and is counted as {INFINITE_LOG_LOSS:.1f}."
            )
        if report.ids is not None and report.ids < _FEW_IDS:
            sentences.append(
                f"With only {counted(report.ids, 'id')}, the checks can find little and the "
                "intervals are rough."
            )
        return sentences

    def bound(self) -> str:
        report = self.report
        text = (
            f"With {self._level} confidence, regret (the extra cost of acting on them) is at most "
            f"{format_number(report.regret_bound)} {report.regret_covers}."
        )
        little = (
            " That covers very little: it says nothing of any other model. Give one to compare."
        )
        return text + ("" if report.comparisons else little)


def _by_loss(rows: list[Comparison]) -> str:
    def amount(row: Comparison) -> str:
        tiny = "a tiny " if gain_is_tiny(row) else ""
        return f"{_quote(row.loss)} (by {tiny}{format_number(abs(row.difference))} a row)"

    def told(losses: list[str]) -> str:
        few = len(losses) <= _NAMED_LOSSES
        return joined(losses) if few else f"{len(losses)} of the {len(rows)} losses"

    parts = {
        "less under": [amount(row) for row in rows if row.significant and row.difference < 0],
        "more under": [amount(row) for row in rows if row.significant and row.difference > 0],
        "the same, within noise, under": [_quote(row.loss) for row in rows if not row.significant],
    }
    return "; ".join(f"{how} {told(losses)}" for how, losses in parts.items() if losses)
