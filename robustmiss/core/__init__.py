"""The numerical core. It knows NumPy and SciPy, and no labels.

Shapes use ``n`` for rows, ``d`` and ``q`` for the columns of x and z, and ``B`` for
the batch: one entry per vector of row weights.

"The paper" is X. Liu, D. Zachariah and P. Stoica, "Robust Prediction when Features
are Missing". docs/method has its definitions, and docs/references.rst the sources.
"""
