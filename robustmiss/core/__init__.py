"""The numerical core. It uses NumPy and SciPy, on arrays without labels.

The outcome y is predicted from features x; the features z are known in training only.
E is the weighted training mean, ' a transpose and ^+ the pseudoinverse. w_o and w_c are
the optimistic and conservative coefficients, e_o and e_c their errors, z_hat the
imputed z, and p the gate's tail probability at its input delta: see
docs/method/definitions.rst. u and v are x and z whitened, that is, with identity
covariance: see ``linalg.basis``.

Shapes use ``n`` for rows, ``d`` and ``q`` for the columns of x and z, and ``B`` for the
fits of a batch. These share the rows and differ in their row weights, as bootstrap
replicates and folds do.

"The paper" is X. Liu, D. Zachariah and P. Stoica, "Robust Prediction when Features are
Missing". docs/references.rst lists the other sources.
"""
