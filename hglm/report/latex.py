"""Any text as LaTeX that compiles with no further package."""

import unicodedata

_SIGNS = {c: "\\" + c for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma "
    "sigma tau upsilon phi chi psi omega"
)
_GREEK_CAPITALS = (
    "A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P Sigma Sigma T Upsilon Phi X Psi Omega"
)
_MATHEMATICS = {
    "≥": r"\geq",
    "≤": r"\leq",
    "≠": r"\neq",
    "≈": r"\approx",
    "∞": r"\infty",
    "−": "-",
    "±": r"\pm",
    "×": r"\times",
    "÷": r"\div",
    "→": r"\rightarrow",
    "←": r"\leftarrow",
    "√": r"\surd",
    "∑": r"\Sigma",
    "∈": r"\in",
    "·": r"\cdot",
    "µ": r"\mu",
    "°": r"^\circ",
    "′": "'",
    "∆": r"\Delta",
    "ϕ": r"\phi",
    **{sign: f"^{k}" for k, sign in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{sign: f"_{k}" for k, sign in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    **{
        chr(ord(first) + k): f"\\{name}" if len(name) > 1 else rf"\mathrm{{{name}}}"
        for first, names in (("α", _GREEK), ("Α", _GREEK_CAPITALS))
        for k, name in enumerate(names.split())
    },
}
_ACCENTS = {
    "\u0300": "`",
    "\u0301": "'",
    "\u0302": "^",
    "\u0303": "~",
    "\u0304": "=",
    "\u0306": "u",
    "\u0307": ".",
    "\u0308": '"',
    "\u030a": "r",
    "\u030b": "H",
    "\u030c": "v",
    "\u0323": "d",
    "\u0326": "c",
    "\u0327": "c",
    "\u0328": "c",
}
# What LaTeX reads from UTF-8 in its default font encoding, and in T1.
_READ = frozenset(
    "ÀÁÂÃÄÅÆÇÈÉÊËÌÍÎÏÑÒÓÔÕÖØÙÚÛÜÝßàáâãäåæçèéêëìíîïñòóôõöøùúûüýÿŒœŁłı¡¿–—‘’“”…€£¥§©®‰½¼¾"
)
_READ_IN_T1 = frozenset("ÐðÞþĐđŊŋĄąĘę«»‹›„‚")


def tex(text: str) -> str:
    """Escape text for LaTeX."""
    return "".join(map(_character, unicodedata.normalize("NFC", text)))


def _character(character: str) -> str:
    if character in _SIGNS:
        return _SIGNS[character]
    if character.isspace() or unicodedata.category(character) == "Cc":
        return " "
    if character.isascii() or character in _READ:
        return character
    if character in _MATHEMATICS:
        return rf"\ensuremath{{{_MATHEMATICS[character]}}}"
    if character in _READ_IN_T1:
        return _by_engine(character, rf"\fontencoding{{T1}}\selectfont {character}")
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if marks and letter.isalpha() and all(mark in _ACCENTS for mark in marks):
        written = _character(letter)
        for mark in marks:
            written = f"\\{_ACCENTS[mark]}{{{written}}}"
        return written
    return _by_engine(character, f"[U+{ord(character):04X}]")


def _by_engine(character: str, otherwise: str) -> str:
    """Give XeLaTeX and LuaLaTeX the character itself, and pdfLaTeX something that it can set."""
    return rf"{{\ifdefined\Umathchar {character}\else {otherwise}\fi}}"
