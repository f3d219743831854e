"""Finding the model of claim frequency on the French motor benchmark.

Usage: python examples/french_benchmark.py FOLDER

The folder holds french_mtpl2.csv.xz, which examples/french_data.R makes.
docs/case-studies/french-benchmark.md explains each step. The charts are written to the current
folder.
"""

import sys
from pathlib import Path

if len(sys.argv) != 2:
    sys.exit(__doc__)
folder = Path(sys.argv[1])

# %% Read the policies, and fit two models of the usual kinds.
import matplotlib.pyplot as plt

import hglm

policies = hglm.read_table(folder / "french_mtpl2.csv.xz")
training, held_out = (policies.query(f"test == {k}").drop(columns="test") for k in (0, 1))
counts = {"family": "poisson", "exposure": "years"}

BANDED = """claims ~ cut(DrivAge, [20, 25, 30, 40, 50, 70]) + cut(VehAge, [5, 12])
    + C(pmin(VehPower, 9)) + pmin(BonusMalus, 150) + log(Density)
    + VehBrand + VehGas + Area + Region"""
SMOOTH = """claims ~ s(DrivAge) + s(VehAge) + s(VehPower) + s(BonusMalus) + s(log(Density))
    + (1 | VehBrand) + VehGas + (1 | Area) + (1 | Region)"""
fits = {
    "banded GLM": hglm.fit(BANDED, training, **counts),
    "smooth": hglm.fit(SMOOTH, training, **counts),
}
print(policies.groupby("test")[["years", "claims"]].sum().round())

# %% Search.
found = hglm.discover("claims ~ .", training, **counts)
print(found.evidence["evidence"].head(12).round().astype(int).to_string())

# %% Score all three on the policies that were held out.
fits["searched"] = found


def show_scores(fits):
    """Print 100 times the deviance per policy, as is usual for these data, and the Gini index."""
    scores = hglm.compare.score(fits, held_out).table
    table = scores[["deviance", "deviance_diff", "deviance_diff_se"]] * 100
    table = table * held_out["years"].mean()  # from per year to per policy
    print(table.join(scores[["balance", "gini"]]).round(2))


show_scores(fits)
ax = found.plot_double_lift(fits["smooth"], held_out)
ax.figure.savefig("french_double_lift.png")

# %% Draw the bonus-malus curve, and mark the levels that a driver with no claims passes through.
ladder = [100]
while ladder[-1] > 50:
    ladder.append(max(ladder[-1] * 95 // 100, 50))

levels = training.assign(expected=fits["smooth"].predict(training)).query("BonusMalus <= 100")
totals = levels.groupby("BonusMalus")[["claims", "expected", "years"]].sum()
figure, ax = plt.subplots(figsize=(8, 4), layout="constrained")
for name, rows in totals.groupby(totals.index.isin(ladder)):
    label = "On the ladder of claim-free years" if name else "Reached only after a claim"
    (dots,) = ax.plot(rows.index, rows["claims"] / rows["years"], "o", label=label)
    errors = 1.96 * rows["claims"] ** 0.5 / rows["years"]
    ax.errorbar(*dots.get_data(), errors, fmt="none", color=dots.get_color(), alpha=0.3)
ax.plot(totals["expected"] / totals["years"], color="0.3", linewidth=1, label="The smooth model")
ax.set(xlabel="BonusMalus", ylabel="Claims a year", ylim=(0, 0.8))
ax.legend(frameon=False, loc="upper left")
figure.savefig("french_bonus.png")

# %% Give the smooth model that one fact.
for rows in (training, held_out):
    rows["off_ladder"] = ~rows["BonusMalus"].isin(ladder)
flagged = hglm.fit(f"{SMOOTH} + off_ladder", training, **counts)
show_scores({"smooth": fits["smooth"], "smooth and the ladder": flagged, "searched": found})
ratio = flagged.relativities("off_ladder")["relativity"].item()
print(f"Drivers off the ladder have {ratio:.1f} times the claims.")
