"""Sparse regression with no hyperparameters, beside the lasso.

The diabetes data are from Efron, Hastie, Johnstone and Tibshirani (2004), through scikit-learn.
"""

from sklearn.datasets import load_diabetes
from sklearn.linear_model import LassoCV
from sklearn.metrics import root_mean_squared_error
from sklearn.model_selection import train_test_split

import hal_cvx as hal

X, y = load_diabetes(return_X_y=True, as_frame=True)
X_train, X_test, y_train, y_test = train_test_split(X, y, random_state=0)

print(f"Diabetes progression: {len(X_train)} patients to fit, {len(X_test)} held out.\n")
print("model    held-out RMSE  variables")
for name, model in {"HAL": hal.HALRegressor(), "LassoCV": LassoCV()}.items():
    model.fit(X_train, y_train)
    error = root_mean_squared_error(y_test, model.predict(X_test))
    print(f"{name:8} {error:13.1f}  {', '.join(X.columns[model.coef_ != 0])}")
