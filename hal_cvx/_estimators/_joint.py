"""The graphs of several classes, fitted together."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from hal_cvx._data._dataset import Estimate
from hal_cvx._data._frames import Source
from hal_cvx._data._incomplete import IncompleteData, graph_data
from hal_cvx._data._joint import COUPLINGS, JointData
from hal_cvx._data._table import Table
from hal_cvx._data._vectors import read_row_labels, read_weights
from hal_cvx._em._loop import MAX_ITER, TOL
from hal_cvx._estimators._dask import require_rows
from hal_cvx._estimators._graph_base import degrees_of_freedom, refuse_groups, squared_distances
from hal_cvx._estimators._two_priors import TwoPriorGraph
from hal_cvx._model._common import Floats, Ints
from hal_cvx._model._memory import graph_bytes, require_memory
from hal_cvx._priors._base import Prior
from hal_cvx._priors._layout import listing
from hal_cvx._tuning._criteria import EBIC

if TYPE_CHECKING:
    import pandas as pd


class JointGraphicalHAL(TwoPriorGraph):
    """A sparse precision matrix for each of several classes, which borrow strength from each other.

    The fit minimises the sum over classes of ``n/2 * (trace(S @ P) - log det P) + penalty(P)``,
    plus the penalty of ``coupling_prior``. Each class has its own mean.

    Parameters
    ----------
    prior : Prior, optional
        It acts on each pair of variables in each class. The default is ``HAL()``, whose scale is
        chosen from the data. Values by name take a pair, or ``(class, source, target)``.
    coupling : {"group", "fused", "ordered"}, default="group"
        What ``coupling_prior`` acts on, for each pair: its norm across the classes, its difference
        between every two classes, or that between neighbours in the order of ``classes_``.
    coupling_prior : Prior, optional
        The default is ``HAL()``, whose scale is chosen from the data.
    standardize : bool, default=True
        Let both priors act on variables whose pooled variance within classes is one.
    constraints : callable, optional
        A function from ``precision_``, as a CVXPY expression of three dimensions in your units, to
        a list of constraints.
    start : str or array-like, default="auto"
        As for `HALRegressor`. If a scale is tuned, the criterion picks the mode, and this is not
        used.
    criterion : {"ebic", "bic", "aic", "cv"} or EBIC, optional
        How the scales that are left out are chosen. The default is ``EBIC(gamma=0.5)``.
    cv, one_standard_error, n_jobs
        As for `HALRegressor`.
    jeffreys, penalize_diagonal, likelihood
        As for `GraphicalHAL`.
    solver : str, default="auto"
        "auto" takes ADMM steps. The name of an installed CVXPY solver compiles the problem once.
    max_iter, tol, verbose
        As for `HALRegressor`.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        Sorted, or in the declared order of a categorical ``y``.
    precision_ : ndarray of shape (n_classes, n_features, n_features)
        With exact zeros. Entries that the coupling fuses are exactly equal.
    covariance_, partial_correlation_, support_, location_
        As for `GraphicalHAL`, with a first axis for the classes.
    edges_ : pandas.DataFrame
        A row for each linked pair in each class, the strongest first.
    differences_ : pandas.DataFrame
        A row for each pair whose precision differs between classes.
    prior_, coupling_prior_ : Prior
        The priors that were used, with any scales that were chosen.
    path_, result_, n_iter_, n_features_in_, feature_names_in_
        As for `HALRegressor`.

    Examples
    --------
    >>> import hal_cvx as hal
    >>> from sklearn.datasets import load_iris
    >>> hal.JointGraphicalHAL().fit(*load_iris(return_X_y=True)).precision_.shape
    (3, 4, 4)
    """

    _second = "coupling_prior"
    classes_: np.ndarray

    def __init__(
        self,
        prior: Prior | None = None,
        coupling: str = "group",
        coupling_prior: Prior | None = None,
        *,
        jeffreys: str | None = None,
        penalize_diagonal: bool = False,
        standardize: bool = True,
        constraints: Any = None,
        start: Any = "auto",
        criterion: str | EBIC | None = None,
        cv: Any = 5,
        one_standard_error: bool = False,
        n_jobs: int | None = None,
        solver: str = "auto",
        max_iter: int = MAX_ITER,
        tol: float = TOL,
        verbose: bool = False,
        likelihood: Any = None,
    ) -> None:
        self.prior, self.coupling, self.coupling_prior = prior, coupling, coupling_prior
        self.jeffreys, self.penalize_diagonal = jeffreys, penalize_diagonal
        self.standardize, self.constraints, self.start = standardize, constraints, start
        self.criterion, self.cv, self.likelihood = criterion, cv, likelihood
        self.one_standard_error, self.n_jobs = one_standard_error, n_jobs
        self.solver, self.max_iter, self.tol, self.verbose = solver, max_iter, tol, verbose

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Find a mode of the posterior.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            As for `GraphicalHAL`, with any missing values, and in memory.
        y : array-like of shape (n_samples,)
            The class or time window of each row.
        sample_weight : array-like of shape (n_samples,), optional
            Frequencies: a weight of 2 counts a row twice.
        groups : None
            A graph takes its rows to be independent, so any other value is an error.
        """
        return self._fit(self._read, X, y, sample_weight, groups)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The mean log-likelihood of each row's observed values, under its own class."""
        table, codes = self._read_labelled_rows(X, y)
        weight = read_weights(sample_weight, table) * ~np.isnan(table.matrix).all(axis=1)
        total = 0.0
        for k in np.unique(codes[weight > 0]):
            own = graph_data(table.matrix[codes == k], weight[codes == k], None, df=self._df_)
            total += own.total_loss(Estimate(self.precision_[k], self.location_[k]))
        return -total / float(weight.sum())

    def mahalanobis(self, X: Any, y: Any) -> Floats:
        """Each row's squared distance from the mean of its own class."""
        table, codes = self._read_labelled_rows(X, y)
        distances = np.zeros(len(codes))
        for k in np.unique(codes):
            rows = table.matrix[codes == k]
            distances[codes == k] = squared_distances(rows, self.precision_[k], self.location_[k])
        return distances

    @property
    def differences_(self) -> "pd.DataFrame":
        """The pairs that differ, the most unlike first, with their precision in each class."""
        import pandas as pd

        check_is_fitted(self)
        rows, columns = np.nonzero(np.triu(np.ptp(self.precision_, axis=0), 1))
        order = np.argsort(
            -np.ptp(self.partial_correlation_[:, rows, columns], axis=0), kind="stable"
        )
        rows, columns = rows[order], columns[order]
        ends = pd.DataFrame({"source": self.coef_names_[rows], "target": self.coef_names_[columns]})
        values = pd.DataFrame(self.precision_[:, rows, columns].T, columns=self.classes_.tolist())
        return pd.concat([ends, values], axis=1)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def _read(
        self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None
    ) -> tuple[JointData, Table]:
        if not (isinstance(self.coupling, str) and self.coupling in COUPLINGS):
            raise ValueError(f"coupling must be {listing(COUPLINGS)}; got {self.coupling!r}.")
        refuse_groups(groups)
        require_rows(X, "a joint graph needs the rows of each class")
        table, weight = self._read_table(X, sample_weight)
        labels, codes = _labels(y, table)
        present = np.unique(codes[weight > 0])  # rows without weight may have other labels
        if len(present) < 2:
            raise ValueError("y has only one class. For one graph, use GraphicalHAL.")
        reason = f"y has {len(present):,} classes, and each has a graph. Merge some"
        require_memory(len(present) * graph_bytes(table.n_features), reason)
        rows = table.matrix, weight, np.searchsorted(present, codes).clip(max=len(present) - 1)
        options = self.jeffreys, self.penalize_diagonal, degrees_of_freedom(self.likelihood)
        data = JointData(
            *rows, labels[present], self.coupling, table.names, *options, bool(self.standardize)
        )
        data.require_rows()
        for graph in data.graphs.values():
            if isinstance(graph, IncompleteData):
                graph.warn_of_unseen_pairs()
        return data, table

    def _read_labelled_rows(self, X: Any, y: Any) -> tuple[Table, Ints]:
        table = self._read_new_rows(X)
        (labels, codes), known = _labels(y, table), self.classes_.tolist()
        if unseen := [each for each in labels.tolist() if each not in known]:
            raise ValueError(f"y has the class {unseen[0]!r}, but the fit had {listing(known)}.")
        return table, np.array(list(map(known.index, labels.tolist())))[codes]

    def _attributes(self, estimate: Estimate, data: Any) -> dict[str, Any]:
        return super()._attributes(estimate, data) | {"classes_": data.classes}


def _labels(y: Any, table: Table) -> tuple[np.ndarray, Ints]:
    if y is None:
        raise ValueError("JointGraphicalHAL requires y to be passed, but the target y is None.")
    return read_row_labels(Source(y, "y"), table)
