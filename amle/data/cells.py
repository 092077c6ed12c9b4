"""What the text of one cell is: a number, a time, a mark for a missing value, or words."""

import re
from collections.abc import Iterable

# "n.d." and "<LOD" are not here: "not detected" says that a value is small, not that it is unknown.
MISSING = frozenset(
    {"", "-", "--", "---", "–", "—", ".", "?", "na", "n/a", "n.a.", "n.a", "k.a.", "<na>", "nan", "-nan", "nat"}
    | {"null", "none", "missing", "#n/a", "#na", "#nv", "#n/d"}
    # What process historians write when a sensor fails.
    | {"bad", "bad input", "bad value", "no data", "i/o timeout", "comm fail", "scan off"}
)

_PLAIN = str.maketrans(
    "０１２３４５６７８９．，＋－＜＞−–’\u00a0\u202f\u2009", "0123456789.,+-<>--'   ", "\ufeff\u200b"
)
# Fortran writes the exponent with a D.
_EXPONENT = r"(?:[eEdD][+-]?\d+)?"
# The digits before the decimal mark are plain, in threes (1,234,567), or grouped as in India (12,34,567).
_WITH_POINT = re.compile(
    r"[+-]?(?:(?:\d+|[1-9]\d{0,2}([, '])\d{3}(?:\1\d{3})*|[1-9]\d?(?:,\d\d)+,\d{3})(?:\.\d*)?|\.\d+)" + _EXPONENT,
    re.ASCII,
)
_WITH_COMMA = re.compile(
    rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}([. '])\d{{3}}(?:\1\d{{3}})*)(?:,\d+)?|,\d+){_EXPONENT}", re.ASCII
)
# Each drops the separators of thousands, and leaves what `float` reads.
_FROM_POINT = str.maketrans("dD", "ee", ", '")
_FROM_COMMA = str.maketrans(",dD", ".ee", ". '")

# These only tell a time from a heading, so they are loose. `stamps` and `dates` do the parsing.
_DATE = r"\d{1,4}([-/.]) ?\d\d?\1 ?\d{1,4}|\d{4}-\d\d|\d\d?[-/. ]*[^\W\d]{3,9}[-/., ]*\d{2,4}"
_NAMED_DATE = r"(?:[^\W\d]{3,9}[-/., ]+){1,2}\d\d?[-/., ]+\d{2,4}"
_CLOCK = r"\d+:\d\d(?::\d\d)?(?:[.,]\d+)?(?: ?[A-Za-z.]{1,4})?(?: ?[+-][\d:]+)?"
_DURATION = r"(?:\d+(?:[.,]\d+)? ?(?:d|days?|h|hrs?|hours?|m|mins?|minutes?|s|secs?|seconds?) ?)+|PT?\d[\d.DTHMS]+"
_TIME = re.compile(rf"(?:{_DATE}|{_NAMED_DATE})(?:[ T,_]+{_CLOCK})?|-?(?:\d+(?: days?,? |\.))?{_CLOCK}|{_DURATION}")
# No time stamp is longer.
_LONGEST_TIME = 64

_QUALIFIERS = "<>≤≥=~ "
_SIDES = {"<": -1, "≤": -1, ">": 1, "≥": 1}
# What laboratories write for a result beyond a limit that they do not state, without points, spaces or capitals.
_LIMIT = (
    r"(?:the)?(?:[lu]?lo[dqr]|[mir]?[dqr]l|(?:detection|quantification|quantitation|reporting)?limit|range|[bn]w?g)"
)
_BELOW_LIMIT = re.compile(
    rf"(?:<=?|≤|below|under){_LIMIT}|n/?d|nq|nn|not?n?-?detect(?:ed|able)?|b(?:lo?[qd]|[dq]l|lloq)"
)
_ABOVE_LIMIT = re.compile(rf"(?:>=?|≥|above|over){_LIMIT}|a(?:lo?q|ql)")

_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]")  # #DIV/0!, #NAME?
_MARK_THEN_WORD = re.compile(r"\W+ [^\W\d]")  # "# pump failed"


def clean(text: str) -> str:
    """Trimmed, with typographic digits, signs and spaces made plain."""
    return (text if text.isascii() else text.translate(_PLAIN)).strip()


def single_spaced(text: str) -> str:
    """A name with each run of spaces or line breaks made one space."""
    return " ".join(text.split())


def readings(text: str) -> tuple[float | None, float | None]:
    """The number that clean text is if the decimal mark is a point, and if it is a comma; None where it is none."""
    by_point = float(text.translate(_FROM_POINT)) if _WITH_POINT.fullmatch(text) else None
    by_comma = float(text.translate(_FROM_COMMA)) if _WITH_COMMA.fullmatch(text) else None
    return by_point, by_comma


def split_censored(text: str) -> tuple[int, str]:
    """The side of its limit on which a cell lies (-1 below, 1 above, 0 if it has none), and the rest of its text.

    `< 0,5` gives -1 and `0,5`. `<LOQ` and `n.d.` give -1 and no text, since they do not state their limit.
    """
    if text[:1].isdigit():
        return 0, text
    word = text.lower().replace(".", "").replace(" ", "")
    if _BELOW_LIMIT.fullmatch(word):
        return -1, ""
    if _ABOVE_LIMIT.fullmatch(word):
        return 1, ""
    number = text[1:].removeprefix("=").lstrip()
    return (_SIDES[text[0]], number) if number and text[0] in _SIDES else (0, text)


def proven_marks(cells: Iterable[object]) -> set[str]:
    """The decimal marks that these cells prove to be in use. `1,234` proves nothing; `1,23` does."""
    marks = set()
    for cell in cells:
        if not isinstance(cell, str):
            continue
        text = clean(cell).lstrip(_QUALIFIERS)
        if "." in marks and "," not in text and text.count(".") < 2:  # Most cells can only prove the same again.
            continue
        by_point, by_comma = readings(text)
        if (by_point is None) != (by_comma is None):
            marks.add("." if by_comma is None else ",")
    return marks


def is_time(text: str) -> bool:
    """Whether clean text looks like a date, a clock time or a duration."""
    return len(text) < _LONGEST_TIME and _TIME.fullmatch(text) is not None


def is_value(text: str) -> bool:
    """Whether clean text belongs among the data rather than the headings. `<0.01` does."""
    number = text.lstrip(_QUALIFIERS)
    return bool(_WITH_POINT.fullmatch(number) or _WITH_COMMA.fullmatch(number)) or is_time(text)


def is_words(text: str) -> bool:
    """Whether clean text is neither a value nor a mark for a missing one."""
    return text.lower() not in MISSING and not is_value(text)


def is_comment(cells: list[str]) -> bool:
    """Whether a row is a comment or a code fence. A row that opens with a label such as `#1` is not."""
    if not cells or not cells[0].startswith(("#", "```", "//", "% ")):
        return False
    if cells[0].lower() in MISSING or _SPREADSHEET_ERROR.fullmatch(cells[0]):
        return False
    return _MARK_THEN_WORD.match(" ".join(cells)) is not None or not any(map(is_value, cells[1:]))
