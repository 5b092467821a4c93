"""Prediction when some features are in the training data but unknown at prediction.

``robustmiss.graphics`` and ``robustmiss.sklearn`` need extras, and load on first use.
"""

import importlib
from types import ModuleType

from robustmiss import datasets
from robustmiss.comparison import Comparison, compare
from robustmiss.exceptions import (
    ArgumentError,
    ConvergenceWarning,
    DataError,
    DataRemovedError,
    ExtrapolationWarning,
    FormulaError,
    InferenceWarning,
    MissingExtraError,
    NoCoefficientsError,
    RankWarning,
    RobustMissError,
    RobustMissWarning,
    SpecificationWarning,
    StorageError,
    TailWarning,
)
from robustmiss.loading import load
from robustmiss.model import RobustMiss
from robustmiss.results.bootstrap import BootstrapResults
from robustmiss.results.crossval import CrossValidationResults
from robustmiss.results.glm import GLMResults
from robustmiss.results.least_squares import RobustMissResults
from robustmiss.results.prediction import PredictionResults
from robustmiss.results.regularized import RegularizedResults
from robustmiss.results.triage import TriageResults
from robustmiss.results.tuned import TunedResults

__version__ = "0.3.0"

__all__ = [
    "ArgumentError",
    "BootstrapResults",
    "Comparison",
    "ConvergenceWarning",
    "CrossValidationResults",
    "DataError",
    "DataRemovedError",
    "ExtrapolationWarning",
    "FormulaError",
    "GLMResults",
    "InferenceWarning",
    "MissingExtraError",
    "NoCoefficientsError",
    "PredictionResults",
    "RankWarning",
    "RegularizedResults",
    "RobustMiss",
    "RobustMissError",
    "RobustMissResults",
    "RobustMissWarning",
    "SpecificationWarning",
    "StorageError",
    "TailWarning",
    "TriageResults",
    "TunedResults",
    "compare",
    "datasets",
    "load",
]


def __getattr__(name: str) -> ModuleType:
    if name in ("graphics", "sklearn"):
        return importlib.import_module(f"robustmiss.{name}")
    raise AttributeError(f"module 'robustmiss' has no attribute {name!r}")
