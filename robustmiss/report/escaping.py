"""Escaping names and labels, so that LaTeX and spreadsheets show them as plain text."""

import re
import unicodedata

from robustmiss.exceptions import ArgumentError

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*(e[+-]?\d+)?|inf)%?|-")

_LATEX = {
    **{character: "\\" + character for character in "#$%&_{}"},
    **{character: f"{{{character}}}" for character in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "'": r"\textquotesingle{}",
    '"': r'\texttt{"}',
}
_SYMBOLS = "ßøØæÆœŒłŁ°µ¹²³£€¥§±×÷½¼¾–—"
_ACCENTS = "\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327"


def latex(text: str) -> str:
    """Escape text for any LaTeX engine, with no package."""
    escaped = "".join(map(_latex_character, unicodedata.normalize("NFC", text)))
    return re.sub(r"-(?=-)", "-{}", escaped)


def latex_key(label: object) -> str:
    """Check a label. It cannot be escaped, as a reference has to spell it alike."""
    if not (isinstance(label, str) and re.fullmatch(r"[A-Za-z0-9:._/+ -]+", label)):
        raise ArgumentError(
            f"label must be a key such as 'tab:fit', of ASCII letters, digits, spaces "
            f"and : . _ / + -, not {label!r}."
        )
    return label


def _latex_character(character: str) -> str:
    if not character.isprintable():
        return " "
    if character.isascii() or character in _SYMBOLS:
        return _LATEX.get(character, character)
    base, *marks = list(unicodedata.normalize("NFD", character))
    if ord(character) < 0x180 and base.isascii() and marks and marks[0] in _ACCENTS:
        return character
    # pdfLaTeX stops at other characters, so it is given their code points.
    return rf"\ifdefined\Umathchar {character}\else(U+{ord(character):04X})\fi{{}}"


def csv_cell(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run or misread."""
    if text[:1] + text[-1:] == "()" and _NUMBER.fullmatch(text[1:-1]):
        return f"'{text}"  # to an accountant, a number in brackets is negative
    risky = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(
        ("\t", "\r")
    )
    return f"'{text}" if risky and not _NUMBER.fullmatch(text) else text
