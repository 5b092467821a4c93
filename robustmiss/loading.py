"""Opening saved results."""

from typing import Any

from robustmiss import schema
from robustmiss.data.formula import evaluator
from robustmiss.model import RobustMiss
from robustmiss.procedures.bootstrap import Replicates
from robustmiss.procedures.crossval import CrossValidation
from robustmiss.procedures.fitting import PenalisedFit
from robustmiss.procedures.plain.fit import PlainFit
from robustmiss.procedures.prediction_intervals import Predictions
from robustmiss.procedures.tuned.triage import Triage
from robustmiss.procedures.tuned.tuning import TunedFit
from robustmiss.results.bootstrap import BootstrapResults
from robustmiss.results.crossval import CrossValidationResults
from robustmiss.results.glm import plain_results
from robustmiss.results.prediction import PredictionResults
from robustmiss.results.regularized import RegularizedResults
from robustmiss.results.triage import TriageResults
from robustmiss.results.tuned import TunedResults
from robustmiss.storage.files import FilePath


def load(path: FilePath, eval_env: Any = None) -> Any:
    """Open results that ``save`` wrote.

    A file holds a formula, and a formula is Python code. Load only trusted files.

    Parameters
    ----------
    path : str or path-like
        The file.
    eval_env : dict, int or patsy.EvalEnvironment, optional
        Where to find the formula's own functions, which a file cannot hold: a dict
        such as ``{"clip": clip}``, or 0 for the caller's scope.

    Returns
    -------
    results
        Of the class that was saved.

    Raises
    ------
    StorageError
        If the file is truncated, foreign or from a newer version, or a function that
        its formula calls is not in ``eval_env``.
    """
    record = schema.read(path, evaluator.capture(eval_env))
    match record:
        case PlainFit():
            model = RobustMiss.from_problem(record.solution.problem)
            return plain_results(model, record)
        case PenalisedFit():
            model = RobustMiss.from_problem(record.solution.problem)
            return RegularizedResults(model, record)
        case TunedFit():
            model = RobustMiss.from_problem(record.solution.problem)
            return TunedResults(model, record)
        case Triage():
            model = RobustMiss.from_problem(record.plain.solution.problem)
            return TriageResults(model, record)
        case Replicates():
            return BootstrapResults(record)
        case CrossValidation():
            return CrossValidationResults(record)
        case Predictions():
            return PredictionResults(record)
