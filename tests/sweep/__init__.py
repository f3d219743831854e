"""Small models that mix features at random, checked for what must always hold.

`families` and `features` say what a model can have, and `draw` makes a `Case` of them from a seed.
`examine` fits it and tries the `invariants`. `limits` lists the refusals that are meant.
"""
