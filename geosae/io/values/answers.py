"""Columns of yes and no, or urban and rural, in words or in codes with labels."""

import re
from collections.abc import Iterable, Mapping, Sequence

import pandas as pd

from geosae.errors import InputError
from geosae.io.problems import column_place
from geosae.io.values.ids import as_ids, fold
from geosae.io.values.labels import labels_of
from geosae.runtime.notices import counted, listing, warn

Code = str | float | bool
Codes = Code | Sequence[Code]


def _words(ones: str, zeros: str) -> dict[str, float]:
    return dict.fromkeys(ones.split(), 1.0) | dict.fromkeys(zeros.split(), 0.0)


_YES_NO = _words(
    "1 yes y true t oui o vrai si s sim verdadero verdadeiro v", "0 no n false f non faux falso nao"
)
_POOR = _words("poor pauvre pobre", "nonpoor notpoor nonpauvre nopobre naopobre")
_URBAN = _words(
    "u urb urban urbain urbaine urbano urbana otherurban autreurbain",
    "r rur rural rurale",
)
_NO_ANSWER = re.compile(
    r"na|nan|null|nd|dk|(dont|donot)know|missing|refused|noanswer|noresponse|notstated|unknown"
    r"|notapplicable|nsp|nesaitpas|manquante?|nondeclare|refus|nosabe|nsnr|sindatos?|ignorado"
    r"|naosabe|"
)
_LEADING_CODE = re.compile(r"^-?\d+[.)=:]? *(?=[^\d.,])")  # as in "1. Yes"
_NO_ANSWER_CODE = re.compile(r"-\d+|9*[789]")


def as_yes_no(values: pd.Series, source: str, yes: Codes | None = None) -> pd.Series | None:
    """1 for yes, 0 for no and NaN for no answer; or None if the column is not of that kind."""
    if yes is not None:
        return _flag(values, source, yes, "yes")
    if values.nunique() <= 12:
        answers = _answers(values)
        zero_one = set(answers) <= {"0", "1"}
        if meanings := _meanings(answers, _YES_NO if zero_one else _YES_NO | _POOR):
            return _recode(values, source, answers, meanings, "yes")
        real = {code for code in answers if not _NO_ANSWER_CODE.fullmatch(code)}
        words = [code for code in answers if code[0].isalpha()]
        if (real <= {"1", "2"} and "2" in real) or len(words) == len(answers) == 2:
            raise _unclear(values, source, answers, "yes", "yes")
    return None


def as_urban(values: pd.Series, source: str, urban: Codes | None = None) -> pd.Series:
    """1 for urban, 0 for rural and NaN for unknown. `urban` names the codes that mean urban.

    >>> as_urban(pd.Series(["U", "Rural"]), "survey.csv").tolist()
    [1.0, 0.0]
    """
    if urban is not None:
        return _flag(values, source, urban, "urban")
    answers = _answers(values)
    meanings = _meanings(answers, _URBAN)
    if not meanings and (meanings := _meanings(answers, _YES_NO)):
        name = fold(values.name)
        if "rural" in name and "urb" not in name:
            meanings = {code: 1 - meaning for code, meaning in meanings.items()}
    if not meanings:
        raise _unclear(values, source, answers, "urban", "urban_code")
    return _recode(values, source, answers, meanings, "urban")


def is_no_answer(label: str) -> bool:
    """Whether a label says that the value is missing."""
    return bool(_NO_ANSWER.fullmatch(fold(_LEADING_CODE.sub("", label))))


def _answers(values: pd.Series) -> dict[str, str]:
    """Each code in the column, with its label if it has one."""
    labels = labels_of(values)
    codes = sorted(_codes(values).dropna().unique())
    return {code: _LEADING_CODE.sub("", labels.get(code, code)) for code in codes}


def _codes(values: pd.Series) -> pd.Series:
    return as_ids(values).str.replace(r"^(\d+)[.,]0+$", r"\1", regex=True)


def _key(text: str) -> str:
    """Folded, but -1 stays apart from 1."""
    return text if text[:1] == "-" and text[1:] else fold(text)


def _meanings(answers: Mapping[str, str], words: Mapping[str, float]) -> dict[str, float]:
    """What each code means, if every one is among `words` or says that there is no answer."""
    keys = {code: _key(text) for code, text in answers.items()}
    keys = {code: key for code, key in keys.items() if not _NO_ANSWER.fullmatch(key)}
    for code, key in keys.items():
        # Labels such as "food secure" say nothing here, and 0 and 1 speak for themselves.
        if key not in words and words is _YES_NO and set(keys) <= {"0", "1"}:
            return {code: float(code) for code in keys}
        if key not in words or (key == "1" and code != "1"):
            return {}
    return {code: words[key] for code, key in keys.items()}


def _recode(
    values: pd.Series,
    source: str,
    answers: Mapping[str, str],
    meanings: Mapping[str, float],
    word: str,
) -> pd.Series:
    if any(code in ("0", "1") and float(code) != meant for code, meant in meanings.items()):
        ones = [code for code, meant in meanings.items() if meant == 1]
        warn(f"{column_place(values, source)}: {_shown(answers, ones) or 'no code'} means {word}.")
    codes = _codes(values)
    if unanswered := [code for code in answers if code not in meanings]:
        rows = counted(int(codes.isin(unanswered).sum()), "row")
        warn(f"{column_place(values, source)}: {_shown(answers, unanswered)} is missing ({rows}).")
    return pd.Series(codes.map(meanings).to_numpy(float), index=values.index, name=values.name)


def _flag(values: pd.Series, source: str, chosen: Codes, word: str) -> pd.Series:
    answers = _answers(values)
    listed = [chosen] if isinstance(chosen, str | int | float) else list(chosen)
    ones: set[str] = set()
    for code in as_ids(pd.Series(listed, dtype=object)):
        found = {key for key, text in answers.items() if _key(code) in (_key(key), _key(text))}
        if not found:
            raise InputError(
                f"{column_place(values, source)} never holds {code!r}, which was said to mean "
                f"{word}. It holds {_shown(answers, answers)}."
            )
        ones |= found
    zeros = [key for key in answers if key not in ones]
    zeros = [key for key in zeros if not _NO_ANSWER.fullmatch(fold(answers[key]))]
    if len({_key(key) for key in zeros}) > 1:
        warn(
            f"{column_place(values, source)}: {_shown(answers, zeros)} all count as not {word}. "
            "If one of them means no answer, list it under missing."
        )
    meanings = dict.fromkeys(ones, 1.0) | dict.fromkeys(zeros, 0.0)
    return _recode(values, source, answers, meanings, word)


def _shown(answers: Mapping[str, str], codes: Iterable[str]) -> str:
    return listing(code if answers[code] == code else f"{code} ({answers[code]})" for code in codes)


def _unclear(
    values: pd.Series, source: str, answers: Mapping[str, str], word: str, key: str
) -> InputError:
    if not answers:
        return InputError(f"{column_place(values, source)} is empty. Choose another column.")
    first = "1" if "1" in answers else next(iter(answers))
    return InputError(
        f"{column_place(values, source)} is coded {_shown(answers, answers)}, which does not say "
        f"which means {word}. Recode it as 1 for {word} and 0 otherwise, or name the code: add "
        f"""{key} = {first if first.isdigit() else f'"{first}"'} to [survey] if that is it."""
    )
