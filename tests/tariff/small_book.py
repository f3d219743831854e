"""A tariff of three perils with chosen entries, some policies, and their premiums by hand."""

from dataclasses import replace

import numpy as np
import pandas as pd
from handmade import slope, table, tariff

from hglm.tariff.keys import Key, column

ZONES = {"a": 1.25, "b": 0.8, "z": 1.7}
_zone = table("zone", ZONES, unseen=1.1, cells={"exposure": [5, 9, 2]})
_age = table("age", {20: 2.0, 40: 0.5, 70: 1.0}, "level", cells={"exposure": [1, 7, 3]})
_job = table("job", {"clerk": 0.9, "Missing": 1.3})
_job = replace(_job, keys=(Key(column("job", if_missing="Missing")),))

LIABILITY = tariff(100, _zone, _age).named("liability").when("tpl > 0").limit(maximum=200)
THEFT = tariff(30, table("zone", {"a": 3.0, "b": 1 / 3}, unseen=1.0), _job, slope("power", 1.02))
THEFT = THEFT.named("theft").when("cover in ['full']").limit(minimum=15)
GLASS = tariff(7, table("zone", {"a": -2.0, "b": 4.0}, multiplicative=False, unseen=0.0))
GLASS = GLASS.named("glass").when("cover != 'basic'")
TARIFF = (LIABILITY + THEFT + GLASS).limit(minimum=60, maximum=300)

POLICIES = pd.DataFrame(
    {
        "zone": ["a", "b", "z", "new", "b", "a"],
        "age": [20, 30, 55, 90, 40, np.nan],
        "job": ["clerk", None, None, "clerk", "clerk", None],
        "power": [10, 0, np.nan, 5, 3, np.nan],
        "tpl": [1, 1, 1, 1, 1, 0],
        "cover": ["full", "full", "glass", "full", "basic", "basic"],
    }
)
PARTS = pd.DataFrame(
    {
        "liability": [200, 80, 170 * 0.5**0.5, 110, 40, 0],
        "theft": [81 * 1.02**10, 15, 0, 27 * 1.02**5, 0, 0],
        "glass": [5, 11, 7, 7, 0, 0],
    }
)
TOTALS = np.array([300, 106, 170 * 0.5**0.5 + 7, 117 + 27 * 1.02**5, 60, 0])
