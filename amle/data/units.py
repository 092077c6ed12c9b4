"""Units in headers, and the lengths of the units of time."""

import re

# Microseconds are the common measure: every date of interest is a whole number of them in a float.
SECOND = 1e6
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR

# A bare "m" is left out, since it may be minutes, months or metres.
_SPELLINGS = {
    1e-3: "ns nanosecond nanoseconds",
    1.0: "us µs μs microsecond microseconds",
    1e3: "ms msec millis millisecond milliseconds",
    SECOND: "s sec secs second seconds sek sekunde sekunden seconde secondes segundos",
    MINUTE: "min mins minute minutes minuten minutos",
    HOUR: "h hr hrs hour hours std stunde stunden heure heures horas",
    DAY: "d day days tage jours dias días",
    7 * DAY: "wk week weeks wochen",
    365.25 * DAY: "yr yrs year years jahre",
}
_MICROSECONDS = {word: length for length, words in _SPELLINGS.items() for word in words.split()}

_SYMBOL = r"[kmµμunchdM]?(?:g|mol|[lLM]|m|Pa|bar[ag]?|W|J|V|A|Hz|S)|K|C|F|deg ?[CFK]|psi[ag]?|atm|rpm|pp[mb]|lpm"
# In order: anything in brackets, dashes, anything with % or °, hh:mm, a symbol (m3), a compound (mol/L, 1/s).
_UNIT = re.compile(rf"[\[(].*[\])]|-+|.*[%°].*|[hms]+(?::[hms]+)+|(?:{_SYMBOL})[23²³]?|(?:{_SYMBOL}|1)[23²³]?[ /·*].+")
_BRACKETED = re.compile(r"(.+?)[\s_/,]*(?:\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\)|\{([^{}]*)\})")
_APPENDED = re.compile(r"(.+?)\s*(?:/|,| in )\s*(.+)")
# After a slash these are more often the second name of a ratio, as in F/V, than a unit.
_NAMES_IN_RATIOS = ("A", "F", "V", "S")
_WORD = re.compile(r"[A-Z]?[a-zµμ]+|[A-Z]+")
# No name with its unit is longer, and the patterns above are slow on pages of text.
_LONGEST = 200


def microseconds_in(unit: str | None) -> float | None:
    """The length of a unit of time, or None if it is not one."""
    return None if unit is None else _MICROSECONDS.get(unit.strip().lower().rstrip("."))


def time_unit_in(text: str) -> str | None:
    """A unit of time that ends or opens a phrase: `sampling_time_h`, `TimeSec` or `hours since feed`."""
    words = _WORD.findall(text[:_LONGEST])
    if len(words) < 2:
        return None
    # "time of day" is not in days.
    if microseconds_in(words[-1]) and words[-2].lower() not in ("of", "per"):
        return words[-1]
    # A short opening word, as in "min temp", is seldom a unit.
    if len(words[0]) > 3 and microseconds_in(words[0]):
        return words[0]
    return None


def is_unit(text: str) -> bool:
    """Whether a cell looks like a unit rather than a name."""
    return len(text) < _LONGEST and (microseconds_in(text) is not None or _UNIT.fullmatch(text) is not None)


def bare_unit(text: str) -> str | None:
    """A unit without its brackets; None for a dash or nothing."""
    return text.strip("[](){} -") or None


def split_unit(header: str) -> tuple[str, str | None]:
    """The name and the unit in `T [K]`, `T (K)`, `T / K` or `T, K`."""
    if header.isalnum() or len(header) > _LONGEST:
        return header, None
    if bracketed := _BRACKETED.fullmatch(header):
        name, in_square, in_round, in_curly = bracketed.groups()
        return name, bare_unit(in_square or in_round or in_curly or "")
    if appended := _APPENDED.fullmatch(header):
        name, unit = appended.groups()
        if is_unit(unit) and unit not in _NAMES_IN_RATIOS:
            return name, unit
    return header, None


def bare_name(header: str) -> str:
    """A header without its unit."""
    return split_unit(header)[0]
