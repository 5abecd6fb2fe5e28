"""What the graphs with a second prior share."""

from copy import copy, deepcopy
from typing import Any, NoReturn

from hal_cvx._data._two_priors import require_plain
from hal_cvx._estimators._arguments import read_arguments
from hal_cvx._estimators._graph_base import GraphEstimator
from hal_cvx._estimators._subproblem import subproblem
from hal_cvx._fit import Settings
from hal_cvx._priors._base import Prior
from hal_cvx._priors._hierarchical import HAL
from hal_cvx._priors._sum import Sum
from hal_cvx._tuning._criteria import EBIC
from hal_cvx._two_scales import fit_two_scales


class TwoPriorGraph(GraphEstimator):
    """``_second`` names the argument that holds that prior."""

    _second: str
    _default_criterion = EBIC(gamma=0.5)
    _fit_data = staticmethod(fit_two_scales)  # type: ignore[assignment]

    def intervals(self, *args: Any, **options: Any) -> NoReturn:
        """Raise ``NotImplementedError``. Use `bootstrap`."""
        self._refuse("intervals")

    def stability_selection(self, *args: Any, **options: Any) -> NoReturn:
        """Raise ``NotImplementedError``. Use `bootstrap`."""
        self._refuse("stability_selection")

    def _refuse(self, method: str) -> NoReturn:
        raise NotImplementedError(
            f"{method} works on a graph with one prior. For {type(self).__name__}, use bootstrap, "
            "which gives intervals and the frequency of each edge."
        )

    def _arguments(self) -> tuple[Prior, Settings]:
        (prior, settings), second = read_arguments(self), getattr(self, self._second)
        require_plain(second := HAL() if second is None else second, self._second)
        return Sum(prior, deepcopy(second)), settings

    def _prior_attributes(self, prior: Any) -> dict[str, Prior]:
        return {"prior_": prior.first, f"{self._second}_": prior.second}

    def _fitted_prior(self) -> Prior:
        return Sum(self.prior_, getattr(self, f"{self._second}_"))

    def _subproblem(self, data: Any, table: Any, plain: bool) -> Any:
        """As that of a model whose one prior is what the two come to."""
        whole, fitted = copy(self), "result_" in vars(self)
        data, whole.prior = data.parted(self._fitted_prior() if fitted else self._arguments()[0])
        whole.prior_ = whole.prior
        return subproblem(whole, data, table, plain)
