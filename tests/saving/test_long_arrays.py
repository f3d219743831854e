"""Long arrays of floats are saved as bytes."""

import base64
import struct

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from hglm.saving.codec import Array, Invalid, Number

MATRIX = Array("float", 2)


def test_a_long_array_is_its_doubles_in_row_order():
    array = np.asfortranarray(np.random.default_rng(0).normal(size=(300, 200)))
    array[0, 2] = np.nan
    written = MATRIX.write(array)
    assert struct.unpack("<2d", base64.b64decode(written["values"])[:16]) == tuple(array[0, :2])
    assert_array_equal(MATRIX.read(written, {}), array)
    with pytest.raises(Invalid):
        Array("float", 2, Number(nan=False)).read(written, {})


@pytest.mark.parametrize("values", ["not base 64", "AAAA", base64.b64encode(bytes(24)).decode()])
def test_damaged_bytes_are_refused(values):
    with pytest.raises(Invalid):
        MATRIX.read({"type": "float", "shape": [2, 2], "values": values}, {})
