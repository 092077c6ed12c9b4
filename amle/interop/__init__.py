"""Models from Pyomo, and the inner problem as a Pyomo model."""
