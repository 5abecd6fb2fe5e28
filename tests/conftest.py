import cvxpy as cp
import matplotlib.pyplot as plt
import pytest
from hypothesis import settings

plt.switch_backend("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture(params=["auto", "CLARABEL", "SCS"])
def solver(request):
    return request.param


@pytest.fixture
def compilations(monkeypatch):
    """The problems that CVXPY itself reduces from scratch, in order."""
    seen, chain = [], cp.reductions.solvers.solving_chain.SolvingChain
    apply = chain.apply

    def watched(self, problem, *arguments, **options):
        seen.append(problem)
        return apply(self, problem, *arguments, **options)

    monkeypatch.setattr(chain, "apply", watched)
    return seen
