"""The evaluator of the Python code inside a formula's factors."""
