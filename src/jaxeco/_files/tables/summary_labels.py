"""The words with which people, spreadsheets and pandas label a row that sums up others."""

import re
from collections.abc import Iterable
from typing import NamedTuple

SUM, MEAN = "sum", "mean"

# A row called Total often averages the columns that make no sense as sums.
_PLAIN = {
    (SUM, MEAN): "total totals totaal totale totales totalt totaux subtotal subtotals grandtotal "
    "sum sums summe gesamt gesamtsumme gesamtergebnis zwischensumme ergebnis somme somma suma soma "
    "summa razem celkem toplam yhteensä итого итог всего σ 合计 合計 总计 総計 小计 小計 합계",
    (MEAN,): "mean means average averages avg mittel mittelwert durchschnitt moyenne media média "
    "promedio gemiddelde średnia среднее 平均 평균",
}
# These are as likely to name a treatment or a scenario, so they are only hints.
_HINTS = {
    (SUM, MEAN): "all overall combined pooled",
    ("median",): "median",
    ("minimum",): "min minimum",
    ("maximum",): "max maximum",
    ("count",): "count n",
    ("standard deviation", "population standard deviation"): "sd std stdev stddev dev deviation",
    ("standard error",): "se sem error",
    ("variance",): "var variance",
}
_FILLERS = {"grand", "sub", "sous", "général", "general", "all", "overall", "of", "the", "общий"}
_MEANINGS = {
    word: statistics
    for statistics, words in [*_PLAIN.items(), *_HINTS.items()]
    for word in words.split()
}
_PLAIN_WORDS = {word for words in _PLAIN.values() for word in words.split()}


class SummaryLabel(NamedTuple):
    """`is_plain` is true of "Grand total", and false of "Total eclipse" and "North Total"."""

    text: str
    statistics: tuple[str, ...]
    is_plain: bool


def summary_label(texts: Iterable[str]) -> SummaryLabel | None:
    """The clearest of a row's texts that speaks of a summary."""
    labels = []
    for text in texts:
        words = re.findall(r"[^\W\d_]+", text.casefold().replace("∑", "σ"))
        if named := [name for word in words for name in _MEANINGS.get(word, ())]:
            rest = set(words) - _FILLERS
            is_plain = bool(rest) and rest <= _PLAIN_WORDS
            labels.append(SummaryLabel(text, tuple(dict.fromkeys(named)), is_plain))
    return max(labels, key=lambda label: label.is_plain, default=None)
