"""The shared vocabulary: a loss, cells and constraints. No solver is called here."""
