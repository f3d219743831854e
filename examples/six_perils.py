"""All six perils of a motor book: fit one year, check on the next, constrain, compare and export.

Usage: python examples/six_perils.py FOLDER

The folder holds motor_policies.csv.xz and motor_claims.csv.xz, which are fremotor1prem0304a and
fremotor1sev0304a of Dutang and Charpentier's R package CASdatasets. The report, the workbook and
the query are written to the current folder.

This shows the usual steps of a rate review. In these files nearly half of the claims of 2004 appear
to be copies of those of 2003, so step 3 flatters the model. docs/case-studies/motor-book.md shows
that, and checks on policies held out from 2003 instead.
"""

import sys
from pathlib import Path

import hglm

if len(sys.argv) != 2:
    sys.exit(__doc__)
folder = Path(sys.argv[1])

# 1. Join the claims to the policies. Six policies are in the file twice. A sixth of the amount
# has no policy, so the risk premiums below are too low until step 4 sets their level.
policies = hglm.read_table(folder / "motor_policies.csv.xz").drop_duplicates(["IDpol", "Year"])
claims = hglm.read_table(folder / "motor_claims.csv.xz")
claims["Year"] = claims["OccurDate"].astype("datetime64[ns]").dt.year
book = hglm.attach_claims(policies, claims, on=["IDpol", "Year"], amount="Payment", by="Guarantee")
past, latest = book.query("Year == 2003"), book.query("Year == 2004")

# 2. Fit each peril's frequency and severity on 2003. The rare perils get fewer factors.
CLASSES = "(1 | Area) + (1 | VehClass) + (1 | VehPower)"
CAR = f"s(VehAge) + VehGas + {CLASSES}"
DRIVER = "DrivGender + s(DrivAge) + log(BonusMalus) + (1 | JobCode) + (1 | VehUsage)"
PERILS = {
    "TPL": ("PremTPLM > 0", f"{DRIVER} + {CAR}"),
    "Windscreen": ("PremWindscreen > 0", f"{DRIVER} + {CAR}"),
    "Damage": ("PremDamAll > 0", f"{DRIVER} + {CAR}"),
    "Theft": ("PremTheft > 0", f"{CAR} + (1 | Garage)"),
    "Fire": ("PremFire > 0", "1"),
    "Other": ("PremServ > 0", "log(BonusMalus)"),
}


def price(peril, cover, factors):
    """Give one peril's tariff: its frequency times its severity, for those who have the cover."""
    rows = past.query(cover)
    frequency = hglm.fit(f"n_{peril} ~ {factors}", rows, family="poisson", missing="level")
    classes = "(1 | VehClass)" if "VehClass" in factors else "1"
    severity = hglm.fit(f"amount_{peril} ~ {classes}", rows, family="gamma", exposure=f"n_{peril}")
    return (frequency.tariff() * severity.tariff()).named(peril).when(cover)


technical = sum(price(peril, *model) for peril, model in PERILS.items())

# 3. Check on 2004: the ranking of the risks, and each peril's level.
print(hglm.compare.score({"Current": "PremTot", "Technical": technical}, latest).summary())
for name, peril in technical.perils.items():
    print(
        f"\n{name}: actual against expected", peril.actual_expected("Year", book).round(2), sep="\n"
    )

# 4. Theft, Fire and Other cost much more in 2004, so give each peril the level of both years. Drop
# gender, and the job, which earned no credibility. Band the car's age, whose curves run away among
# the oldest cars. Then bring the tariff to the premium income of 2004.
technical = sum(peril.rebalance(book) for peril in technical.perils.values())
final = (
    technical.drop(["DrivGender", "JobCode"], latest)
    .band({"VehAge": [1, 3, 5, 8, 11, 15]}, latest)
    .rebase()
    .clip({"DrivAge": (0.7, 1.8)})
    .round(3)
    .limit(minimum=150)
    .rebalance(latest, "PremTot")
)

# 5. Compare it with the technical tariff, and with the premiums in force.
print(final.compare(technical.rebalance(latest, "PremTot"), latest).summary())
print(final.impact(latest, "PremTot").summary())

# 6. Export it.
Path("motor_tariff.sql").write_text(
    final.to_sql("policies", dialect="postgresql"), encoding="utf-8"
)
final.save("motor_tariff.json")
for path in ("motor_tariff.html", "motor_tariff.xlsx"):
    final.export(path, title="Motor tariff for 2005", data=latest, current="PremTot")
