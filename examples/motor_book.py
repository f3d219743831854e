"""A whole motor book, from its raw files to a tariff that runs in a database.

Usage: python examples/motor_book.py FOLDER

The folder holds motor_policies.csv.xz and motor_claims.csv.xz. docs/case-studies/motor-book.md
says how to get them, and explains each step. The charts, the report, the workbook and the query are
written to the current folder.
"""

import sys
from pathlib import Path

if len(sys.argv) != 2:
    sys.exit(__doc__)
folder = Path(sys.argv[1])

# %% Join the claims to the policies.
import matplotlib.pyplot as plt
import pandas as pd

import hglm

policies = hglm.read_table(folder / "motor_policies.csv.xz").drop_duplicates(["IDpol", "Year"])
claims = hglm.read_table(folder / "motor_claims.csv.xz")
claims["Year"] = pd.to_datetime(claims["OccurDate"]).dt.year
book = hglm.attach_claims(policies, claims, on=["IDpol", "Year"], amount="Payment", by="Guarantee")
print(f"{len(book):,} years of cover, with {book.filter(regex='^n_').sum().sum():,} claims")

# %% Look into the claims of 2004.
first, second = (claims.query(f"Year == {year}") for year in (2003, 2004))
twins = second.assign(IDclaim=second["IDclaim"] - 1_000_000).merge(first, on="IDclaim")
ratios = twins["Payment_x"] / twins["Payment_y"]
same_number = twins["IDpol_x"].str.split(".").str[0] == twins["IDpol_y"].str.split(".").str[0]
print(f"{len(twins):,} of the {len(second):,} claims of 2004 have a twin in 2003.")
print(f"{same_number.mean():.0%} of the twins are under the same policy number.")
print(f"{ratios.between(1.01, 1.04).mean():.0%} cost from 1% to 4% more than their twin.")

# %% Set out each peril's experience in 2003.
PREMIUMS = {
    "TPL": "PremTPLM + PremTPLV",
    "Windscreen": "PremWindscreen",
    "Damage": "PremDamAll",
    "Theft": "PremTheft",
    "Fire": "PremFire",
}
for peril, premium in PREMIUMS.items():
    book[f"premium_{peril}"] = book.eval(premium)
book["current"] = book[[f"premium_{peril}" for peril in PREMIUMS]].sum(axis=1)
past, renewals = book.query("Year == 2003"), book.query("Year == 2004")

print("peril       policies  claims     amount  largest  loss ratio  claims without cover")
for peril in PREMIUMS:
    has_cover = past[f"premium_{peril}"] > 0
    n, amount, premium = (past[f"{x}_{peril}"] for x in ("n", "amount", "premium"))
    print(
        f"{peril:10} {has_cover.sum():9,} {n[has_cover].sum():7,} {amount[has_cover].sum():10,.0f}"
        f"{amount[has_cover].max():9,.0f} {amount[has_cover].sum() / premium.sum():11.0%}"
        f"{n[~has_cover].sum():22}"
    )

# %% Fit each peril's frequency and severity to three quarters of the policy numbers.
CAR = "curve(VehAge) + VehGas + (1 | Area) + (1 | VehClass) + (1 | VehPower)"
DRIVER = "DrivGender + curve(DrivAge) + log(BonusMalus / 50) + (1 | VehUsage)"
FACTORS = {
    "TPL": f"{DRIVER} + {CAR}",
    "Windscreen": f"{DRIVER} + {CAR}",
    "Damage": f"{DRIVER} + {CAR}",
    "Theft": f"{CAR} + (1 | Garage)",
    "Fire": "1",
}


def fit_tariff(rows):
    """Give the sum of the perils' tariffs, and each peril's model of frequency."""
    tariffs = []
    frequencies = {}
    for peril, factors in FACTORS.items():
        cover = f"premium_{peril} > 0"
        covered = rows.query(cover)
        frequencies[peril] = hglm.fit(f"n_{peril} ~ {factors}", covered, family="poisson")
        classes = "1" if peril == "Fire" else "(1 | VehClass)"
        amounts = {"family": "gamma", "exposure": f"n_{peril}", "scale": "pearson"}
        cap = 50_000 if peril == "TPL" else None
        severity = hglm.fit(f"amount_{peril} ~ {classes}", covered, cap=cap, **amounts)
        tariffs.append((frequencies[peril].tariff() * severity.tariff()).named(peril).when(cover))
    return sum(tariffs), frequencies


numbers = past["IDpol"].str.split(".").str[0].astype(int)
is_held_out = numbers.isin(numbers.drop_duplicates().sample(frac=0.25, random_state=0))
held_out = past[is_held_out]
trial, frequencies = fit_tariff(past[~is_held_out])
print(frequencies["TPL"].summary())

# %% Draw two of the factors against the claims that were held out.
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
frequencies["TPL"].plot_factor("VehAge", held_out, left).set_title("Liability", loc="right")
covered = held_out.query("premium_Theft > 0")
frequencies["Theft"].plot_factor("Area", covered, right).set_title("Theft", loc="right")
figure.savefig("motor_factors.png")

# %% Compare the ranking of risks with that of the current premiums.
print("Gini        current  fitted  difference")
for peril in ("TPL", "Windscreen", "Damage", "Theft"):
    rivals = {"current": f"premium_{peril}", "fitted": frequencies[peril]}
    table = hglm.compare.score(rivals, held_out.query(f"premium_{peril} > 0")).table
    old, new = table["gini"]
    error = table.loc["fitted", "gini_diff_se"]
    print(f"{peril:10} {old:8.2f} {new:7.2f} {new - old:+6.2f} ± {error:.2f}")

scores = hglm.compare.score({"current": "current", "fitted": trial}, held_out)
print(scores.table[["balance", "gini", "gini_diff", "gini_diff_se"]].round(2))

# %% Fit all of 2003, and make the tariff fit to sell.
technical, _ = fit_tariff(past)
tables = technical.drop("DrivGender", renewals).rebase().round(3)
levelled = sum(own.rebalance(renewals, f"premium_{name}") for name, own in tables.perils.items())
final = levelled.limit(minimum=100).rebalance(renewals, "current")
print(final.changes[-1])
print(final.predict(renewals.head(4), by_peril=True).round(0))

# %% Show whose premium would move.
impact = final.impact(renewals, "current")
print(impact.movers.query("share > 0.02")[["share", "change"]].head(6).round(2))
is_large = impact.premiums["change"].abs() > 0.2
print(f"{is_large.mean():.0%} of the premiums move by more than 20%.")
impact.plot().figure.savefig("motor_impact.png")

# %% Hand it over.
final.export("motor_tariff.html", title="Private motor", data=renewals, current="current")
final.export("motor_tariff.xlsx")
final.save("motor_tariff.json")
with open("motor_tariff.sql", "w", encoding="utf-8") as file:
    file.write(final.to_sql("policies", dialect="postgresql"))
