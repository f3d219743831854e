"""A fit as rating tables, their charts, and bonus-malus scales."""
