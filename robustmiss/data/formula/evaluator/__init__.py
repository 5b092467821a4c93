"""The evaluator of the Python code inside a formula's factors, such as ``np.log(x)``.

patsy parses a formula and codes its factors, but it runs a factor's code with a plain
``eval``, in the caller's live scope. This evaluator runs the code one operation at a
time, to prevent four silent errors of that ``eval``. Integers do not wrap around, and
booleans add up. A missing value stays missing through a comparison, where patsy turns
``NaN > 0`` into False. A column that new data lack is never replaced by a variable of
the same name. And the caller's functions and constants are copied, so that a fitted
model cannot change later, and can be saved.

Other modules use only the names that are exported here.
"""

from robustmiss.data.formula.evaluator.program import Program
from robustmiss.data.formula.evaluator.scope import capture, look_up, resolve
from robustmiss.data.formula.evaluator.snapshot import frozen

__all__ = ["Program", "capture", "frozen", "look_up", "resolve"]
