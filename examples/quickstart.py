"""Predict the progress of diabetes when body mass index is unknown at prediction."""

from sklearn.datasets import load_diabetes

import robustmiss as rm

data = load_diabetes(scaled=False, as_frame=True).frame
train, test = data[:300], data[300:]

model = rm.RobustMiss.from_formula("target ~ . | bmi", train, tail_alpha=0.3)
res = model.fit()
print(res.summary())

print("\nHeld-out errors:")
print(res.mse_decomposition(test).round(3).to_string())

print("\nBootstrap intervals, with the changes measured on the held-out rows:")
intervals = res.bootstrap(1999, data=test, rng=0).conf_int()
print(intervals.loc[["w_o.bp", "w_c.bp", "kappa", "robust.change_tail"]].round(3))

print("\nPredictions for patients with no bmi:")
print(res.predict(test.drop(columns=["target", "bmi"]).head()).round(1))
