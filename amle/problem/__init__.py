"""A model bound to data: its named unknowns, and one state-space model for each experiment."""
