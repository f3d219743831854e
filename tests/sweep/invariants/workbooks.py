"""A tariff comes back from its workbook."""

import hglm

from .agreement import assert_close
from .registry import invariant


@invariant(share=0.15)
def a_tariff_comes_back_from_its_workbook(trial):
    rows = trial.mixed_rows
    tariff = trial.fit.tariff(rows)
    tariff.export(path := trial.folder / "tariff.xlsx", data=trial.data)
    loaded = hglm.load(path)
    assert loaded.changes == tariff.changes
    assert_close(loaded.predict(rows), tariff.predict(rows), 1e-12)
