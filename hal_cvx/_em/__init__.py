"""The EM loop over terms, where it starts, and what it reports."""
