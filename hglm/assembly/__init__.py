"""Between the formula layer and the solver: a design becomes a problem, a solution estimates."""
