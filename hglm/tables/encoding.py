"""Text in any encoding, as UTF-8 with plain line ends."""

import codecs
import re

from hglm.errors import DataWarning, FileError, require, warn

# Small enough for the decoded copy to stay in the cache.
_PIECE = 2**16
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16",
}  # fmt: skip
_CODE_PAGES = [
    f"cp{k}" for k in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 932, 936, 949, 950)
]


def as_utf8(content: bytes, name: str, encoding: str | None) -> bytes:
    """Recode a text file, and end every line with a line feed alone."""
    if encoding or b"\x00" in content or not _is_utf8(content):
        content = _decode(content, name, encoding).encode(errors="replace")
        if b"\x00" in content:
            raise FileError(
                f"{name} has NUL bytes, so it is neither text nor a known kind of table."
            )
    content = content.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a")
    if b"\r" in content:
        plain = content.replace(b"\r\n", b"\n")
        content = re.sub(rb"\r+\n?", b"\n", content) if b"\r" in plain else plain
    return content if content.endswith(b"\n") else content + b"\n"


def _is_utf8(content: bytes) -> bool:
    """Check piece by piece, so that a large file is not copied."""
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for start in range(0, len(content), _PIECE):
            decoder.decode(content[start : start + _PIECE], final=start + _PIECE >= len(content))
    except UnicodeError:
        return False
    return True


def _decode(content: bytes, name: str, encoding: str | None) -> str:
    """Decode by the option, by the byte-order mark, as UTF-8, or else by a stated guess."""
    encoding = encoding or next((x for mark, x in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and content[:2000].count(0) > len(content[:2000]) / 5:
        big_endian = content[:2000:2].count(0) > content[1:2000:2].count(0)
        encoding = "utf-16-be" if big_endian else "utf-16-le"
    try:
        return content.decode(encoding or "utf-8")
    except LookupError:
        raise FileError(f"Unknown encoding {encoding!r}.") from None
    except UnicodeError as error:
        if encoding:
            raise FileError(f"{name} is not {encoding} ({error}). Give its encoding=.") from None
    if b"\x00" in content:
        return "\x00"  # Not text at all, which the caller says.
    sample = _accented_words(content)
    lenient = sample.decode("utf-8", "replace")
    if len(re.findall(r"[^\x00-\x7f\ufffd]", lenient)) > 2 * lenient.count("\ufffd"):
        line = content.decode("utf-8", "replace").partition("\ufffd")[0].count("\n") + 1
        raise FileError(
            f"{name} is UTF-8 but for a damaged character in line {line}. Mend it, or give the "
            "file's encoding=."
        )
    guess = _code_page(b" ".join(list(dict.fromkeys(sample.split()))[:2000]))
    text = _decode(content, name, guess)
    word = sample.split()[0].decode(guess, "replace")
    warn(
        f"{name} is not UTF-8, and was read as {guess}, giving {word!r}. If that is wrong, give "
        "its encoding=.",
        DataWarning,
    )
    return text


def _accented_words(content: bytes) -> bytes:
    """Collect some thousands of words that are not ASCII, from wherever the file has them."""
    words: list[bytes] = []
    start = 0
    while start < len(content) and len(words) < 5000:
        stop = content.find(b"\n", start + _PIECE) + 1 or len(content)
        if not (part := content[start:stop]).isascii():
            words += [x for x in re.findall(rb"[A-Za-z\x80-\xff]+", part) if not x.isascii()]
        start = stop
    return b" ".join(words)


def _code_page(sample: bytes) -> str:
    # Western text has few accents in a word, and is by far the likeliest.
    if sum(byte > 127 for byte in sample) < 0.6 * len(sample) or len(sample) < 8:
        for page in _CODE_PAGES[:2]:
            if "\ufffd" not in sample.decode(page, "replace"):
                return page
    sniffer = require("charset_normalizer", "files")
    found = sniffer.from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return found.encoding if found else "cp1252"
