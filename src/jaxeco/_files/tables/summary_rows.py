"""The rows of a table that only sum up others: totals, subtotals, means and the like.

The numbers always have to agree. The less a row's label says, the better they must do so.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from jaxeco._files.tables.summary_labels import MEAN, SUM, SummaryLabel, summary_label

_STATISTICS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    SUM: lambda block: block.sum(0),
    MEAN: lambda block: block.mean(0),
    "median": lambda block: np.median(block, 0),
    "minimum": lambda block: block.min(0),
    "maximum": lambda block: block.max(0),
    "count": lambda block: np.isfinite(block).sum(0),
    "standard deviation": lambda block: block.std(0, ddof=1),
    "population standard deviation": lambda block: block.std(0),
    "standard error": lambda block: block.std(0, ddof=1) / math.sqrt(len(block)),
    "variance": lambda block: block.var(0, ddof=1),
}
# After so many labelled rows that sum up nothing, "total" is a treatment, and trying every one
# would take quadratic time.
_FALSE_ALARMS = 20
# A total of subtotals reaches back over at most this many groups, or else to the top.
_GROUPS = 50
_ROWS_NAMED = 5


class SummaryRow(NamedTuple):
    """`statistic` is None for a row that looks like a summary, but is not proved to be one."""

    row: int
    label: str
    statistic: str | None


@np.errstate(all="ignore")
def find_summaries(values: np.ndarray, texts: Sequence[tuple[str, ...]] = ()) -> list[SummaryRow]:
    """`values` has NaN in a cell with no number. `texts` has each row's cells of text, if any."""
    last = len(values) - 1
    if last < 1:
        return []
    label_of = functools.cache(summary_label)
    labels = {row: label for row, cells in enumerate(texts) if (label := label_of(cells))}
    if texts and not texts[last] and all(texts[:last]):
        labels[last] = SummaryLabel("", (SUM, MEAN), is_plain=False)  # The only one with no name.
    found, is_member, group_starts, false_alarms = [], np.ones(last + 1, bool), [], 0
    # The first row comes last, so that it is compared only with the members below it.
    for row in sorted(labels, key=lambda row: row == 0):
        if false_alarms >= _FALSE_ALARMS and row < last:
            continue
        starts = [*reversed(group_starts[-_GROUPS:]), 0]
        spans = [slice(start, row) for start in starts] if row else [slice(1, None)]
        blocks = (values[span][is_member[span]] for span in spans)
        # A sum over a whole column counts the earlier totals too.
        blocks = itertools.chain(blocks, [values[:row]])
        if statistic := _borne_out(labels[row], values[row], blocks):
            found.append(SummaryRow(row, labels[row].text, statistic))
            is_member[row] = False
            group_starts.append(row + 1)
        else:
            false_alarms += 1
    end = int(np.flatnonzero(is_member).max(initial=0))
    if end in labels and labels[end].is_plain:
        found.append(SummaryRow(end, labels[end].text, None))
    elif proofs := _summed_columns(values[end], values[:end][is_member[:end]]):
        # One column may add up by design, as 10, 20, 30, 60 does.
        name = texts[end][0] if texts and texts[end] else ""
        found.append(SummaryRow(end, name, SUM if proofs > 1 else None))
    return sorted(found)


def warnings_about(found: Sequence[SummaryRow], places: Sequence[str], where: str) -> list[str]:
    """`places` has words such as "line 7" for each row that was found."""
    left_out, kept = [], []
    for summary, place in zip(found, places, strict=True):
        name = f"{place} ({summary.label[:40]!r})" if summary.label else place
        if summary.statistic:
            left_out.append(f"{name} is the {summary.statistic} of other rows")
        else:
            kept.append(
                f"{where}, {name} looks like a summary, but its numbers do not prove it, so it is "
                "a member. Remove it if it is not one, or else pass keep_summaries=True."
            )
    if not left_out:
        return kept
    more = len(left_out) - _ROWS_NAMED
    named = "; ".join(left_out[:_ROWS_NAMED] + [f"and so on for {more:,} more"] * (more > 0))
    return [f"{where}: left out, since {named}. To run every row, pass keep_summaries=True.", *kept]


def _borne_out(label: SummaryLabel, row: np.ndarray, blocks: Iterable[np.ndarray]) -> str | None:
    """Which of the label's statistics the row is, of any of the blocks."""
    for whole in blocks:
        filled = np.isfinite(row) & np.isfinite(whole).all(0)
        numbers, block = row[filled], whole[:, filled]
        # The total of a group of one repeats it.
        if len(block) == 1 and label.text and MEAN in label.statistics and filled.all():
            if (block == numbers).all():
                return label.statistics[0]
        elif len(block) > 1 and filled.any() and (statistic := _best_fit(label, numbers, block)):
            return statistic
    return None


def _best_fit(label: SummaryLabel, numbers: np.ndarray, block: np.ndarray) -> str | None:
    agree = {statistic: _agreeing(numbers, block, statistic) for statistic in label.statistics}
    # A column that is the same in every row agrees with almost anything.
    telling = (block != numbers).any(0)
    best = max(agree, key=lambda statistic: np.count_nonzero(agree[statistic] & telling))
    proved = np.any(list(agree.values()), axis=0)
    if not label.is_plain:
        # In a factorial design, "all" is the sum of rows that each set one column.
        adds_terms = np.count_nonzero(block, axis=0) > 1
        return best if proved.all() and (adds_terms & telling).any() else None
    # Beside its sums, a total may have weighted means, which lie within their columns.
    is_within = (block.min(0) <= numbers) & (numbers <= block.max(0))
    has_sums = SUM in agree and (agree[SUM] & telling).any() and (proved | is_within).all()
    is_mostly_proved = 2 * np.count_nonzero(proved & telling) > np.count_nonzero(telling)
    return best if proved.all() or has_sums or is_mostly_proved else None


def _summed_columns(row: np.ndarray, block: np.ndarray) -> int:
    """If the row is the sum in every column, how many of them add three terms or more."""
    if not len(block):
        return 0
    # A whole number must be exact, or the last of 1, 2, 4, ..., 1024 would pass.
    is_sum = np.where(row % 1 == 0, np.isclose(block.sum(0), row, 1e-9, 0), _agreeing(row, block))
    return int(np.count_nonzero(np.count_nonzero(block, axis=0) > 2)) if is_sum.all() else 0


def _agreeing(row: np.ndarray, block: np.ndarray, statistic: str = SUM) -> np.ndarray:
    """For each column, whether `row` has that statistic of `block`, to the digits that it shows."""
    slack = np.array([_last_place(number) / 2 for number in row])
    # A sum's terms may be shown rounded too. The caps keep 4 from being the sum of 1 and 2.
    slack, cap = (slack * (1 + math.sqrt(len(block))), 0.01) if statistic == SUM else (slack, 0.05)
    tolerance = np.minimum(slack, cap * abs(row)) + 1e-9 * abs(block).max(0)
    return abs(_STATISTICS[statistic](block) - row) <= tolerance


def _last_place(number: float) -> float:
    """0.01 for 1.25, and 1 for any whole number."""
    exponent = Decimal(f"{number:.12g}").normalize().as_tuple().exponent
    return 10.0 ** min(exponent, 0) if isinstance(exponent, int) else 1.0
