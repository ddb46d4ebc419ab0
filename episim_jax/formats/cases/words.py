"""The words by which cells and columns are recognised, in the languages most often met."""

import re

from episim_jax.support.text import bare, folded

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
    r"(?<!p[eao]r[ _])(week|woche|semaine|semana|settimana|minggu)(?!l|day|ntag|an)"
    r"|^(kw|ew|(epi|mmwr|iso)?[ _]?wk)$"
)
YEAR = re.compile(
    r"^(current[ _])?(iso|epi[a-z]*|mmwr|cdc|melde|kalender|calendar|report(ing)?)?[ _.]?"
    r"(year|yr|jahr|annee|ano|anno|tahun|jaar)([ _](epi[a-z]*|\(?mmwr\)?))?$"
)
MMWR = re.compile(r"mmwr|cdc|epi[a-z]*[ _.-]?(week|wk|year)|semana[ _]?epi|(^|,)ew$")
PERIODS = {
    "week": re.compile(r"week|woche|semaine|semana|settimana|minggu|(?<![a-z])(wk|w/[bce]|wc)\b"),
    "month": re.compile(r"month|monat|maand|bulan|(?<![a-z])(mois|mese?)(?![a-z])"),
    "quarter": re.compile(r"quarter|quartal|trimestre"),
    "year": re.compile(r"year|jahr|jaar|annee|tahun|(?<![a-z])ann?o(?![a-z])"),
}
START = re.compile(
    r"begin|start|commenc|anfang|debut|inicio|inizio|awal|first[ _]?day|week[ _]?of(?![a-z])"
    r"|(?<![a-z])(w/[bc]|wc|from|von|vom|ab|semaine[ _]du|semana[ _]del?|desde)(?![a-z])"
)
END = re.compile(
    r"(?<![a-z])(end|w/e|last[ _]?day|(to|bis|fin|hasta)(?![a-z]))|(week|wochen|month)end"
)
MONTH = re.compile(r"^(month|monat|mois|mes|mese|bulan|maand)$")
DAY = re.compile(r"^(days?|tage?|jours?|dias?|giorn[oi]|hari|dag)(?![a-z])")
ELAPSED = re.compile(r"^t$|^(time|zeit|temps|tiempo|tempo|waktu|hours?|months|years)(?![a-z])")
COUNTED = re.compile(r"(day|week|wk|kw|tag|hari|d|t|w)[ _]?(-?\d+)", re.IGNORECASE)
SUM = re.compile(r"^(grand |sub)?(total[es]?|sum|summe|gesamt|insgesamt|jumlah|mean|average)\b")
CUMULATIVE = re.compile(r"total|[ck]umul|^cum|gesamt|confirmed")
CURRENT = re.compile(
    r"a[ck]ti[vf]|new|daily|weekly|current|aktuell|attual|nuov|neu|hosp|osped|prevalen|occup"
    r"|totale_positivi$"
)
SIGNED = re.compile(r"change|growth|variation|variazion|new[ _]active|excess|anomal|^(net|delta)\b")
ID = re.compile(
    r"(?<![a-z])(id|code|fips|location)(?![a-z])|(case|patient|object|record)id$"
    r"|^((case|patient|record)[ _](no|nr|number)|case|patient|person|no|nr|#)\.?$"
)
AGE = re.compile(r"^(patient[ _])?(age|alter|edad|idade|eta|umur|usia|leeftijd)(?![a-z])\D*$")
COUNTS = re.compile(
    r"^n$|case|count(?![ry])|death|total|value|number|new|anzahl|fall|cas[io]|kasus"
)
SEASON = re.compile(r"season|saison|temporada|stagione")
BIRTH = re.compile(r"birth|born|dob|geburt|naissance|nacimiento|nascita|lahir")
ONSET = re.compile(r"onset|symptom|sintom|erkrank")
_TOTAL = re.compile(
    r"(.*[ _(])?(sub)?(total(e|es|s)?|totaal|gesamt|insgesamt|summe|jumlah)([ _):].*)?|sum|00?\+"
    r"|all([ _-][a-z]+){0,2}|overall|both([ _]sexes)?|alle|tod[oa]s|tous|ensemble|semua"
    r"|national|nationwide|statewide|world|global"
)
DASHES = frozenset("-‐‑–—−")
_WITHHELD = re.compile(
    r"[a-np-z]|x+|[(\[][a-z][)\]]|n\.?[cnprs]\.?|[ns]/[dr]|[*†‡§#^~/·…]+|\.{2,}"
    r"|supp(ressed|r?\.?)|redacted|withheld|masked|confidential|not (published|applicable)"
)


def names_time(name: object) -> bool:
    """Whether a column of this name would hold times."""
    return any(word.search(bare(name)) for word in (DATE, DAY, ELAPSED, WEEK, MONTH, YEAR))


def is_missing(cell: object) -> bool:
    """Whether a cell is empty, or holds one of the usual marks for a missing value."""
    return isinstance(cell, str) and cell.casefold() in MISSING


def is_withheld(cell: object) -> bool:
    """Whether a cell holds a mark such as X or [c], which means missing only among numbers."""
    short = isinstance(cell, str) and len(cell) < 20 and not cell[:1].isdigit()
    return short and not is_missing(cell) and bool(_WITHHELD.fullmatch(folded(cell)))


def is_blank(cell: object) -> bool:
    """Whether a cell is empty, or holds a mark with no letter or digit."""
    return not any(map(str.isalnum, str(cell))) or is_missing(cell)


def names_total(label: object) -> bool:
    """Whether a label, or one of its parts between commas, is a word such as Total or All ages."""
    parts = (part.rstrip("*†‡:. 123456789") for part in bare(label)[:200].split(", "))
    return any(map(_TOTAL.fullmatch, parts))


def mark_key(cell: object) -> str:
    """A mark in a form that is the same for all dashes, and for -99 and -99.0."""
    return (
        "-" if cell in DASHES else re.sub(r"(?<=\d)[.,]0{1,2}$", "", folded(cell).replace("−", "-"))
    )
