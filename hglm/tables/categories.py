"""Counting the distinct cells of a column without making a Python string for every row.

pandas' own `dtype="category"` will not do: it reads the codes 01 and 1 as one number.
"""

import unicodedata

import numpy as np
import pandas as pd

from hglm._typing import Ints
from hglm.tables.blocks import TextBlock

_WORD = 8
# Every cell is padded to the longest, so longer ones are compared as Python bytes instead.
_WIDEST = 64
_MASKS = np.array([256**k - 1 for k in range(_WORD + 1)], dtype="<u8")

# Codes for some rows, and the bytes of the distinct cells that they point to.
EncodedCells = tuple[Ints, np.ndarray]


def encode(block: TextBlock, column: int) -> EncodedCells:
    """Encode a block's column, comparing its cells as integers of eight bytes each."""
    starts = block.starts(column)
    ends = block.ends[:, column]
    lengths = ends - starts
    longest = max(int(lengths.max()), 1)
    if lengths.min() == longest:  # Codes and dates: one mask serves every row.
        lengths = lengths[:1]
    if longest > _WIDEST:
        cells = [block.data[a:b] for a, b in zip(starts.tolist(), ends.tolist(), strict=True)]
        return pd.factorize(np.array(cells, dtype=object))
    data = block.data.ljust(_WORD)
    # The eight bytes from each position on. The last few positions have fewer, and are mended.
    windows = np.ndarray(len(data) - _WORD + 1, "<u8", data, strides=(1,))
    words = []
    for offset in range(0, longest, _WORD):
        inside = int(np.searchsorted(starts, len(windows) - offset))
        word = np.empty(len(starts), dtype="<u8")
        word[:inside] = windows[offset:][starts[:inside]]
        word[inside:] = [int.from_bytes(data[k + offset :], "little") for k in starts[inside:]]
        word &= _MASKS.take(lengths - offset, mode="clip")
        words.append(word)
    return _factorize(words)


def join(pieces: list[EncodedCells]) -> pd.Series:
    """Make one categorical column of text."""
    cells = np.concatenate([cells for _, cells in pieces])
    if cells.dtype == object:
        shared, found = pd.factorize(cells)
    else:
        shared, found = _factorize(list(cells.view("<u8").reshape(len(cells), -1).T))
    merged, texts = pd.factorize(np.array(list(map(_text, found.tolist())), dtype=object))
    shared = merged.astype(np.min_scalar_type(-len(texts) - 1))[shared]
    starts = np.cumsum([0, *(len(cells) for _, cells in pieces[:-1])])
    codes = [shared[start:].take(own) for start, (own, _) in zip(starts, pieces, strict=True)]
    categories = pd.Index(texts, dtype=object)
    return pd.Series(pd.Categorical.from_codes(np.concatenate(codes), categories, validate=False))


def _factorize(words: list[np.ndarray]) -> EncodedCells:
    codes, found = pd.factorize(words[0], size_hint=1024)
    for word in words[1:]:
        # Often the first bytes tell all cells apart.
        if (word[_examples(codes)].take(codes) != word).any():
            more, others = pd.factorize(word, size_hint=1024)
            codes, _ = pd.factorize(codes * len(others) + more, size_hint=1024)
    if len(words) > 1:
        rows = _examples(codes)
        found = np.column_stack([word[rows] for word in words])
    cells = found.astype("<u8").view(f"S{_WORD * len(words)}").ravel()
    return codes.astype(np.min_scalar_type(len(cells))), cells


def _examples(codes: Ints) -> Ints:
    """Give a row for each code."""
    rows = np.empty(codes.max() + 1, dtype=np.intp)
    rows[codes] = np.arange(len(codes))
    return rows


def _text(cell: bytes) -> str:
    if cell.startswith(b'"'):
        cell = cell[1:-1].replace(b'""', b'"')
    return unicodedata.normalize("NFC", cell.decode())
