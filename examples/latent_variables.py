"""A graph with a hidden common cause: the precision matrix is sparse minus low rank.

The model is that of Chandrasekaran, Parrilo and Willsky (2012), with HAL on the sparse part.
"""

import cvxpy as cp
import numpy as np

import hal_cvx as hal

n, p = 2000, 12
rng = np.random.default_rng(0)
chain = np.eye(p) + 0.4 * (np.eye(p, k=1) + np.eye(p, k=-1))
X = rng.multivariate_normal(np.zeros(p), np.linalg.inv(chain), n) + 2 * rng.standard_normal((n, 1))
S = np.cov(X, rowvar=False, ddof=0)

sparse, low_rank = cp.Variable((p, p), symmetric=True), cp.Variable((p, p), PSD=True)
omega = sparse - low_rank
loss = n / 2 * (cp.trace(S @ omega) - cp.log_det(omega)) + 100 * cp.trace(low_rank)
pairs = np.triu_indices(p, 1)
(edges,) = hal.MAPProblem(loss, [hal.HAL(a=2, b=0.02).on(sparse[pairs])]).solve().estimates

print(f"True edges: {p - 1}, and one hidden variable")
print(f"GraphicalHAL, which knows of none: {len(hal.GraphicalHAL().fit(X).edges_)} edges")
print(f"Sparse minus low rank: {np.count_nonzero(edges)} edges")
print(f"Eigenvalues of the low-rank part: {np.linalg.eigvalsh(low_rank.value)[:-4:-1].round(2)}")
