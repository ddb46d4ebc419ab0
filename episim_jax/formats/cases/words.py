"""The words by which cells and columns are recognised, in the languages most often met."""

import re

from episim_jax.support.text import bare

MISSING = frozenset(
    {"", ".", "..", "...", "-", "--", "---", "–", "—", "−", "?", "*", ":", "\\n", "<na>", "#n/a"}
    | {"na", "n/a", "n.a.", "nan", "nat", "null", "none", "missing", "unknown", "nd", "n.d."}
    | {"k.a.", "no data", "not available", "not reported", "#nv", "#div/0!"}
)
MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}
DATE = re.compile(
    r"(?<!up)(?<!to[ _])date(?!d)|datum|fecha|tanggal|timestamp|^data$|^tgl$|^дата$|日期|日付"
)
WEEK = re.compile(
    r"(?<!p[eao]r[ _])(week|woche|semaine|semana|settimana|minggu)(?!l|day|ntag|an)|^kw$|^wk$"
)
YEAR = re.compile(r"^(iso[ _]?)?(year|jahr|annee|ano|anno|tahun|jaar)$")
MONTH = re.compile(r"^(month|monat|mois|mes|mese|bulan|maand)$")
DAY = re.compile(r"^(days?|tage?|jours?|dias?|giorn[oi]|hari|dag)(?![a-z])")
ELAPSED = re.compile(r"^t$|^(time|zeit|temps|tiempo|tempo|waktu|hours?|months|years)(?![a-z])")
COUNTED = re.compile(r"(day|week|tag|hari|d|t)[ _]?(-?\d+)", re.IGNORECASE)
SUM = re.compile(r"^(grand |sub)?(total[es]?|sum|summe|gesamt|insgesamt|jumlah|mean|average)\b")
CUMULATIVE = re.compile(r"total|[ck]umul|^cum|gesamt|confirmed")
CURRENT = re.compile(r"a[ck]tiv|new|daily|current|nuov|neu|hosp|osped")


def names_time(name: object) -> bool:
    """Whether a column of this name would hold times."""
    return any(word.search(bare(name)) for word in (DATE, DAY, ELAPSED, WEEK, MONTH, YEAR))


def is_missing(cell: object) -> bool:
    """Whether a cell is empty, or holds one of the usual marks for a missing value."""
    return isinstance(cell, str) and cell.casefold() in MISSING
