"""From a formula and a table to design matrices, in training and on new rows.

The words are patsy's. ``log(x) + C(g):x`` has two *terms*, and a term is a product of
*factors*: here ``log(x)``, ``C(g)`` and ``x``. Unlike R's, a factor may be numeric. Its
*code* is its Python text, which is also its key in dicts. Start reading at
``training.learn_formula``.
"""
