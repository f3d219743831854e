"""Claims reserving by over-dispersed Poisson, with random accident years.

The chain ladder gives each accident year a parameter of its own, which for the last year rests on
one payment. A random effect shrinks it towards the others by as much as the data warrant.
"""

import numpy as np
import pandas as pd

import hglm

FORMULA = "paid ~ C(lag) + (1 | year)"
# Incremental payments: the triangle of Taylor and Ashe (1983).
PAID = [
    [357848, 766940, 610542, 482940, 527326, 574398, 146342, 139950, 227229, 67948],
    [352118, 884021, 933894, 1183289, 445745, 320996, 527804, 266172, 425046],
    [290507, 1001799, 926219, 1016654, 750816, 146923, 495992, 280405],
    [310608, 1108250, 776189, 1562400, 272482, 352053, 206286],
    [443160, 693190, 991983, 769488, 504851, 470639],
    [396132, 937085, 847498, 805037, 705960],
    [440832, 847631, 1131398, 1063269],
    [359480, 1061648, 1443370],
    [376686, 986608],
    [344014],
]


def triangle():
    """Give the cells that are paid and those still to come, one in each row."""
    square = (
        pd.DataFrame(list(map(pd.Series, PAID)), index=range(1, 11))
        .rename_axis("year")
        .reset_index()
    )
    cells = square.melt("year", var_name="lag", value_name="paid").astype({"lag": int})
    return cells.dropna(), cells[cells["paid"].isna()]


def main():
    """Print both sets of reserves, and plot them."""
    from matplotlib.figure import Figure

    past, future = triangle()
    random_years = hglm.fit(FORMULA, past, family="quasipoisson")
    ladder = hglm.fit("paid ~ C(lag) + C(year)", past, family="quasipoisson")
    print(random_years.summary())
    ax = Figure(figsize=(7, 4), layout="constrained").subplots()
    for name, fit, shift in (("Chain ladder", ladder, -0.12), ("Random years", random_years, 0.12)):
        reserves = fit.predict_total(future, by="year")
        table = pd.concat([reserves, fit.predict_total(future)])
        print(f"\n{name}\n{table.to_string(float_format='{:,.0f}'.format)}")
        mean, error = reserves["mean"] / 1e6, reserves["prediction_se"] / 1e6
        ax.errorbar(np.array(reserves.index) + shift, mean, error, fmt="o", label=name)
    ax.set(xlabel="Accident year", ylabel="Reserve ± prediction error, millions")
    ax.legend(frameon=False, loc="upper left")
    ax.figure.savefig("reserving.png", dpi=100)


if __name__ == "__main__":
    main()
