"""The temporary files of a Dask fit."""

import os
from pathlib import Path

import dask
import dask.dataframe as dd
import pytest
from numpy.testing import assert_allclose
from simulate import portfolio

import hglm

MAPS = Path("/proc/self/maps")
DATA = portfolio("gaussian")


def test_the_temporary_directory_is_made(tmp_path):
    with dask.config.set({"temporary-directory": str(tmp_path / "not" / "yet")}):
        fit = hglm.fit("y ~ x + (1 | g)", dd.from_pandas(DATA, npartitions=3))
    assert_allclose(fit.params, hglm.fit("y ~ x + (1 | g)", DATA).params, rtol=1e-6)
    assert list((tmp_path / "not" / "yet").iterdir()) == []


@pytest.mark.skipif(not MAPS.exists(), reason="only Linux lists the files that are mapped")
@pytest.mark.parametrize("partitions", [1, 4])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ f + bs(x, df=4) + (1 | g) + (1 | h)", {"weights": "w"}),
        ("y ~ x + (1 + x | g)", {"dispersion": "~ x"}),
    ],
)
def test_no_mapped_file_is_deleted(formula, options, partitions, tmp_path, monkeypatch):
    """Windows refuses that."""
    unlink = os.unlink
    mapped = []

    def watched(path, **keywords):
        mapped.append(f"/{Path(path).name}" in MAPS.read_text())
        unlink(path, **keywords)

    monkeypatch.setattr(os, "unlink", watched)
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        hglm.fit(formula, dd.from_pandas(DATA, npartitions=partitions), **options)
    assert mapped
    assert not any(mapped)
