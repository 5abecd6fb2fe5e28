"""How sure a fit is: the bootstrap and stability selection."""
