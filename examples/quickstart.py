"""Predict the progress of diabetes when body mass index is unknown at prediction."""

from sklearn.datasets import load_diabetes

import robustmiss as rm

data = load_diabetes(scaled=False, as_frame=True).frame
train, test = data[:300], data[300:]

# State the problem: what stands after the bar is unknown at prediction.
model = rm.RobustMiss.from_formula("target ~ sex + bp + s3 + s5 | bmi", train)

# Check whether the paper's predictor lowers the error where bmi is extreme.
print(model.cross_validate(rng=0), end="\n\n")

# Tune: the least tail error for at most 10% more error on the other rows.
tuned = model.fit_tuned(max_inlier_increase=0.10, rng=0)

# Report, on rows that neither fit has seen.
print(rm.compare({"paper": model.fit(), "tuned": tuned}, data=test))

print("\nPredictions for patients with no bmi:")
print(tuned.predict(test.drop(columns=["target", "bmi"]).head()).round(1))
