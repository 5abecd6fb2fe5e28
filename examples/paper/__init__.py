"""The simulation study of Lee, Caron, Doucet and Holmes. Run ``python -m examples.paper``."""
