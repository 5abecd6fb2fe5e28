"""Sparse regression with no hyperparameters, beside the lasso.

The diabetes data are from Efron, Hastie, Johnstone and Tibshirani (2004), through scikit-learn.
"""

from sklearn.datasets import load_diabetes
from sklearn.linear_model import LassoCV
from sklearn.metrics import root_mean_squared_error
from sklearn.model_selection import cross_val_predict

import hal_cvx as hal

X, y = load_diabetes(return_X_y=True, as_frame=True)

print(f"Diabetes progression in {len(X)} patients. Each tenth of them is held out in turn.\n")
print("model    held-out RMSE  variables chosen from all rows")
for name, model in {"HAL": hal.HALRegressor(), "LassoCV": LassoCV()}.items():
    error = root_mean_squared_error(y, cross_val_predict(model, X, y, cv=10))
    chosen = X.columns[model.fit(X, y).coef_ != 0]
    print(f"{name:8} {error:13.1f}  {', '.join(chosen)}")
