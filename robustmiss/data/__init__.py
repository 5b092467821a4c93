"""From formulas, frames and arrays to labelled rows of numbers.

A *design* (``FormulaDesign`` or ``ArrayDesign``) remembers how the training rows became
matrices, and reads new rows in the same way. The result is a ``Dataset``. A *side* is
one of the three parts of ``y ~ x | z``, and ``sides`` is a string of them, such as
"xz". A *remark* is a sentence about input that is legal but probably a mistake; the
layers above issue it as a warning.
"""
