"""Fitting and predicting a Dask DataFrame partition by partition."""
