"""Solving one convex subproblem: a loss plus weighted powers of norms, under constraints."""
