"""Blend four models of diabetes progression, with weights that are >= 0 and sum to one."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import LinearConstraint, minimize
from sklearn.datasets import load_diabetes
from sklearn.ensemble import ExtraTreesRegressor, StackingRegressor
from sklearn.linear_model import Ridge
from sklearn.model_selection import cross_val_predict, train_test_split
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor

from lmsolve import CAVERegressor, Simplex

X, y = load_diabetes(return_X_y=True, scaled=False)
X_train, X_test, y_train, y_test = train_test_split(X, y, random_state=0)
models = {
    "ridge": Ridge(),
    "neighbours": KNeighborsRegressor(15),
    "extra trees": ExtraTreesRegressor(30, min_samples_leaf=3, random_state=0),
    "one tree": DecisionTreeRegressor(max_depth=4, random_state=0),
}
stack = StackingRegressor(list(models.items()), CAVERegressor(Simplex(), fit_intercept=False))
pipeline = make_pipeline(StandardScaler(), stack).fit(X_train, y_train)
weights = stack.final_estimator_.coef_

# The blend is fitted to out-of-fold forecasts. SLSQP must find the same weights for them.
scaled = pipeline[0].transform(X_train)
forecasts = np.column_stack([cross_val_predict(m, scaled, y_train) for m in models.values()])
reference = minimize(
    lambda w: np.mean((forecasts @ w - y_train) ** 2) / y_train.var(),
    np.full(4, 0.25),
    method="SLSQP",
    bounds=[(0, 1)] * 4,
    constraints=LinearConstraint(np.ones(4), 1, 1),
    tol=1e-14,
)
np.testing.assert_allclose(weights, reference.x, atol=1e-5)

names = [*models, "blend"]
tested = np.column_stack([pipeline.transform(X_test), pipeline.predict(X_test)])
errors = np.sqrt(np.mean((tested - y_test[:, None]) ** 2, axis=0))
print(f"{'':12}{'weight':>8}{'test RMSE':>11}")
for name, weight, error in zip(names, [*weights, weights.sum()], errors, strict=True):
    print(f"{name:12}{weight:8.3f}{error:11.1f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 2.8), sharey=True, layout="constrained")
left.bar_label(left.barh(list(models), weights), fmt="%.2f", padding=3)
left.set(xlabel="Weight in the blend", xlim=(0, 1.15 * weights.max()))
right.bar_label(right.barh(names, errors, color=["C0"] * 4 + ["C1"]), fmt="%.1f", padding=3)
right.set(xlabel="Root mean squared error on held-out patients", xlim=(0, 1.15 * errors.max()))
left.invert_yaxis()
folder = Path("build/examples")
folder.mkdir(parents=True, exist_ok=True)
figure.savefig(folder / "blend_models.png", dpi=120)
