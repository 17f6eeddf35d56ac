"""Which column a name means: exactly, else ignoring spaces, units and letter case in turn."""

import re
import unicodedata
from collections.abc import Callable, Iterable

from batchfit.errors import InputError, listed

# "mass (g)", "mass [g]", "mass / g", "mass, g" and "mass in g". "x[1]" and "x(2)" are not units.
_UNIT = re.compile(r"(?<=.)(\s*[(\[](?!\d+[)\]]$).*[)\]]|\s+/\s*\S+|,\s*\S+|\s+in\s+\S+)$")


def tidy(name: str) -> str:
    """Without invisible characters, and with single spaces between words only."""
    visible = re.sub("[\u200b-\u200f\u2060\ufeff\u00ad]", "", unicodedata.normalize("NFC", name))
    return " ".join(visible.split())


def folded(name: str) -> str:
    """The same for every letter case, and for a space, hyphen or underscore between words."""
    return re.sub(r"(?<=\w)[ _-]+(?=\w)", "_", unicodedata.normalize("NFKC", tidy(name)).casefold())


def _joined(name: str) -> str:
    return re.sub(r"(?<!\d)_|_(?!\d)", "", folded(name))


def without_unit(header: str) -> str:
    return _UNIT.sub("", tidy(header))


_RULES: tuple[Callable[[str, str], bool], ...] = (
    lambda name, header: name == header,
    lambda name, header: tidy(name) == tidy(header),
    lambda name, header: tidy(name) == without_unit(header),
    lambda name, header: folded(name) == folded(header),
    lambda name, header: folded(name) == folded(without_unit(header)),
    lambda name, header: _joined(name) == _joined(without_unit(header)),
)


def match(name: str, headers: Iterable[str], label: str, others: Iterable[str] = ()) -> str | None:
    """The one header that `name` means, leaving out those that one of `others` fits better."""
    headers = list(headers)
    if name in headers:
        return name
    others = [other for other in others if other != name]
    for rule in _RULES:
        found = [header for header in headers if rule(name, header)]
        if len(found) > 1:
            raise InputError(
                f'In {label}, "{name}" could mean any of the columns {listed(found)}. '
                "Give the column's name exactly."
            )
        if found:
            return found[0]
        headers = [h for h in headers if not any(rule(other, h) for other in others)]
    return None


def require(name: str, headers: Iterable[str], label: str, option: str) -> str:
    """As `match`, for a column that the user named in an option."""
    headers = list(headers)
    found = match(str(name), headers, label)
    if found is None:
        raise InputError(
            f'{label} has no column "{name}". Its columns are: {listed(headers)}.\n'
            f"Name one of them in {both(option)}."
        )
    return found


LABELS = r"(?:.*_)?(?:id|index|row|no\.?|nr\.?|#|number|sample|run|set|rep|replicate|subject|well)"
_TIME = r"time|times|zeit|temps|tiempo|tempo|tijd|tid|czas|время|时间|時間"
_CALENDAR = (
    r"(?:day|year|week|month|hour|minute|second|generation)s?|date|datum|fecha|jahr|jour|"
    r"date_?time|time_?stamp|time_?point|elapsed|tspan|tout|tt"
)
_TIME_UNIT = r"[mµμun]?s|secs?|mins?|h|hrs?|d|yrs?|(?:second|minute|hour|day|week|year)s?"


def time_rank(header: str) -> int:
    """How surely a name means time: 3 for "time", 2 for "day", 1 for a hint, else 0."""
    name = folded(without_unit(header))
    if tidy(header).startswith("T") and name == "t":  # often a temperature
        unit = tidy(header)[1:].strip(" ()[]/,").lower()
        return 3 if re.fullmatch(_TIME_UNIT, unit) else 0 if unit else 1
    if re.fullmatch(rf"(?:t|{_TIME})(?:[_./](?:in_)?(?:{_TIME_UNIT})\.?)?", name):
        return 3
    if re.fullmatch(_CALENDAR, name):
        return 2
    return int(bool(re.search(r"(?:^|_)(?:time|date)(?:_|$)", name)))


def both(option: str, value: object = None) -> str:
    """An option as Python and as the command line spell it."""
    flag = "--" + option.replace("_", "-")
    if value is None:
        return f"{option}= ({flag})"
    shown = f'"{value}"' if isinstance(value, str) else value
    return f"{option}={shown} ({flag} {shown})"
