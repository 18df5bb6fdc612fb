"""Labels and headers that are not what they look like: near twins, numbers and dates as text."""

import datetime
import re
import unicodedata
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd
from pandas.api import types

READ_AS_NUMBERS = (
    'Say how the file writes them: pd.read_csv takes thousands=",", decimal="," and '
    "na_values=[...]. Take off any sign such as % or $."
)
_NUMBER = re.compile(r"[-+\N{MINUS SIGN}]?[$€£]?\s*[.,]?\d[\d.,'\s]*(e[-+]?\d+)?\s*[%€]?")
_MISSING = ("", ".", "-", "?", "na", "n/a", "nan", "null", "missing", "#n/a")
_MANY_LEVELS = 10
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_CLOCK = r"\d{1,2}:\d\d(:\d\d(\.\d+)?)? ?([ap]m)? ?(z|utc|[+-]\d\d:?\d\d)?"
_DATE = re.compile(
    rf"""(
        (\w{{3,9}},?[ ])?(
            \d{{1,4}}(?P<mark>[-/.])\d{{1,2}}(?P=mark)\d{{1,4}}
            | (\d{{1,2}}(st|nd|rd|th|\.)?[-/ ]?)?{_MONTH}
              [-/ ]?(\d{{1,2}}(st|nd|rd|th)?,?[ ])?\d{{2,4}}
            | \d{{1,4}}[-/ ]{_MONTH}([-/ ]\d{{1,2}})?
        )([t, ]+{_CLOCK.replace(" ", "[ ]")})?
        | (19|20)\d\d([-/m](0?[1-9]|1[0-2])|[- ]?q[1-4]|-?w\d\d|[01]\d[0-3]\d)
        | (q[1-4][- ]?|(0?[1-9]|1[0-2])[-/])(19|20)\d\d
        | {_CLOCK.replace(" ", "[ ]")}
    )""",
    re.VERBOSE,
)
_TIMES = (datetime.date, datetime.time, datetime.timedelta, pd.Period, np.datetime64)


_HOW = "only by type, case, spaces, a final dot or Unicode form"


def look(label: object, keep_case: bool = False) -> str:
    """A label without its type, case, spaces, quotes, final dot and Unicode form."""
    if isinstance(label, bytes):
        label = label.decode(errors="replace")
    text = unicodedata.normalize("NFKC", str(label).removeprefix("\xef\xbb\xbf"))
    text = "".join(c for c in text if not c.isspace() and unicodedata.category(c) != "Cf")
    text = (text if keep_case else text.casefold()).strip("\"'").rstrip(".")
    whole = re.fullmatch(r"(-?)0*(\d+)(\.0*)?", text)
    return whole[1] + whole[2] if whole else text


def show(label: object) -> str:
    """A label with anything that would not show on a screen spelt out."""
    label = label.item() if isinstance(label, np.generic) else label
    is_plain = not isinstance(label, str) or unicodedata.is_normalized("NFKC", label)
    return repr(label) if is_plain else ascii(label)


def distinct(column: pd.Series) -> list:
    return list(column.dropna().unique())


def _visible(label: object) -> object:
    """A label without what does not show: spaces, invisible characters and its Unicode form."""
    if not isinstance(label, str):
        return label
    text = unicodedata.normalize("NFC", label.removeprefix("\xef\xbb\xbf"))
    return "".join(c for c in text if not c.isspace() and unicodedata.category(c) != "Cf")


def _twins(labels: Iterable, key: Callable[[object], object]) -> str:
    """In words, the first few sets of labels that have one key."""
    sets: dict[object, list] = {}
    for label in labels:
        sets.setdefault(key(label), []).append(label)
    alike = [" and ".join(map(show, same)) for same in sets.values() if len(same) > 1]
    return "; ".join(alike[:5]) + ("; ..." if len(alike) > 5 else "")


def check_twins(name: str, labels: list) -> None:
    if shown := _twins(labels, _visible):
        raise ValueError(
            f"'{name}' has labels that differ only by spaces or by characters that do not show: "
            f'{shown}. If they mean the same, merge them, as in data["{name}"].str.strip() or '
            ".replace(). If not, give them labels that clearly differ."
        )


def twin_notice(name: str, labels: list) -> str | None:
    """Labels such as "Aa" and "aa" may well be meant to differ."""
    if not (shown := _twins(labels, look)):
        return None
    return (
        f"'{name}' has labels that differ only by type, case, quotes, leading zeros or a final "
        f"dot, and so count as different levels: {shown}. If they mean the same, merge them."
    )


def check_new_labels(name: str, new: pd.Series, fitted: Iterable) -> None:
    """Refuse a label that would count as new only because of how it is written."""
    known = set(fitted)
    if unseen := [label for label in distinct(new) if label not in known]:
        looks = {look(label): label for label in known}
        for label in unseen:
            if look(label) in looks:
                raise ValueError(
                    f"'{name}' has the label {show(label)} in the new rows, and "
                    f"{show(looks[look(label)])} in the fitted ones. They differ "
                    f"{_HOW}. Write it as it was fitted or, if it is really "
                    "another one, give it a clearly different label."
                )


def check_not_numbers(name: str, labels: list) -> None:
    """One stray "n/a" or a decimal comma makes a numeric column text, and each value a level.

    A few plain numbers are no accident, since a file's reader would have converted them.
    """
    texts = [str(label).strip().lower() for label in labels]
    numbers = [text for text in texts if _NUMBER.fullmatch(text)]
    others = set(texts).difference(numbers)
    if len(texts) >= _MANY_LEVELS:
        is_numbers = len(numbers) >= 0.8 * len(texts)
    else:
        has_cause = bool(others) or any("," in text for text in numbers)
        is_numbers = len(numbers) > 1 and others.issubset(_MISSING) and has_cause
    if is_numbers:
        examples = [*numbers[:2], *sorted(others)[:2]]
        raise ValueError(
            f"'{name}' looks like numbers but holds text, such as {', '.join(map(repr, examples))}"
            f". {READ_AS_NUMBERS} Or, for a factor with {len(labels)} levels, write C({name})."
        )


def date_advice(name: str) -> str:
    return (
        f'For a trend, make a number of it, as in (pd.to_datetime(data["{name}"]) - start).dt.days.'
        f" For a coefficient for each value, write C({name})."
    )


def check_not_dates(name: str, labels: list) -> None:
    """Dates and times, of any type or as text, would become a level each."""
    sample = labels[:200]
    typed = np.mean([isinstance(x, _TIMES) for x in sample])
    text = np.mean([bool(_DATE.fullmatch(str(x).strip().lower())) for x in sample])
    if typed >= 0.8 or (text >= 0.8 and len(labels) >= 3):
        raise ValueError(
            f"'{name}' holds dates or times, such as {str(labels[0])!r}, which are neither "
            f"numbers nor levels. {date_advice(name)}"
        )


def date_code_notice(name: str, column: pd.Series) -> str | None:
    """Numbers such as 20210131 jump by 70 to the next day, and by 8,870 at a new year."""
    low, high = float(column.min()), float(column.max())
    if not (19000101 <= low < high <= 21001231 and high - low > 31):
        return None
    values = column.unique()
    days = pd.to_datetime(values.astype(np.int64).astype(str), format="%Y%m%d", errors="coerce")
    if len(values) < 3 or np.any(values % 1) or days.hasnans:
        return None
    return (
        f"'{name}' looks like dates written as numbers, such as {low:.0f}, and is fitted as those "
        f"numbers, which are not evenly spaced in time. Count days: (pd.to_datetime(data["
        f'"{name}"].astype(int).astype(str)) - start).dt.days.'
    )


def is_time(column: pd.Series) -> bool:
    return column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype)


def has_labels(column: pd.Series) -> bool:
    return not types.is_numeric_dtype(column)


def header_twins(name: str, data: pd.DataFrame, keep_case: bool = False) -> list:
    wanted = look(name, keep_case)
    return [h for h in data.columns if h != name and look(h, keep_case) == wanted]


def separator(name: str, data: pd.DataFrame) -> str | None:
    """The character at which a header should have been split, to give a column of this name."""
    for mark in ";\t,| ":
        for header in data.columns if mark != " " or data.shape[1] == 1 else ():
            if mark in str(header) and look(name) in map(look, str(header).split(mark)):
                return mark
    return None


def absence(name: str, data: pd.DataFrame) -> str:
    """Why a frame may lack a column, and the way out."""
    if alike := header_twins(name, data):
        return (
            f"There is a column {show(alike[0])}, which differs from '{name}' "
            f"{_HOW}. Rename it: "
            f"data.rename(columns={{{show(alike[0])}: {name!r}}})."
        )
    headers = f"[{', '.join(map(show, data.columns[:20]))}{', ...' * (data.shape[1] > 20)}]"
    if mark := separator(name, data):
        decimal = ', and perhaps decimal=","' if mark == ";" else ""
        return (
            f"The columns are {headers}, so the file was read with the wrong separator. "
            f"Read it with sep={mark!r}{decimal}."
        )
    if name in data.index.names:
        return f"'{name}' is in the index. Make it a column: data.reset_index()."
    return f"The columns are {headers}. Check the spelling, and the file's header line."
