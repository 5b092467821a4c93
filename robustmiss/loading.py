"""Opening saved results."""

from typing import Any

from robustmiss.data import scope
from robustmiss.exceptions import RobustMissError
from robustmiss.model import RobustMiss
from robustmiss.results.base import Results
from robustmiss.storage import archive


def load(path: archive.FilePath, eval_env: Any = None) -> Any:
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
    offered = scope.capture(eval_env)
    kind, state = archive.read(path)
    try:
        if "model" in state:
            state["model"] = RobustMiss._from_state(state["model"], offered)
        return Results._KINDS[kind]._from_state(state)
    except RobustMissError:
        raise
    except (LookupError, TypeError, ValueError) as error:
        raise archive.damaged(path, repr(error)) from None
