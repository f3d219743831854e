"""Tables printed in the credibility literature."""

from importlib import resources

import pandas as pd


def swiss_severity() -> pd.DataFrame:
    """Load average claim sizes in Swiss motor liability, by two rating factors.

    Returns
    -------
    DataFrame
        48 rows, one for each cell of the tariff.

        - ``A``, ``B``: the rating factors, ``"A1"`` to ``"A4"`` and ``"B1"`` to ``"B12"``.
        - ``severity``: the average size of the cell's ordinary claims.
        - ``claims``: their number, which is the weight of the average. Cell (A3, B12) has no
          claims, and its severity is given as 0.

    References
    ----------
    Gisler, A. and Müller, P. Credibility for additive and multiplicative models, section 4.4.
    """
    return _read("swiss_severity")


def swiss_large_claims() -> pd.DataFrame:
    """Load counts of large claims in Swiss motor liability, by two rating factors.

    Returns
    -------
    DataFrame
        108 rows, one for each cell of the tariff.

        - ``A``, ``B``: the rating factors, ``"A1"`` to ``"A4"`` and ``"B1"`` to ``"B27"``.
        - ``exposure``: policy years.
        - ``claims``: the number of large claims. Levels B9 and B15 have none, so a plain GLM
          gives them a premium of zero.

    References
    ----------
    Gisler, A. and Müller, P. Credibility for additive and multiplicative models, section 6.4.
    """
    return _read("swiss_large_claims")


def hachemeister() -> pd.DataFrame:
    """Load Hachemeister's bodily injury claims, for five US states over twelve quarters.

    Returns
    -------
    DataFrame
        60 rows, one for each state and quarter.

        - ``state``: 1 to 5.
        - ``quarter``: 1 to 12.
        - ``severity``: the average claim.
        - ``claims``: the number of claims, which is the weight of the average.

    References
    ----------
    Hachemeister (1975), as distributed with the R package actuar.
    """
    return _read("hachemeister")


def _read(name: str) -> pd.DataFrame:
    with resources.files("hglm.datasets").joinpath(f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)
