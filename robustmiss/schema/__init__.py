"""Converting records to the plain dicts that files hold ("content"), and back.

docs/file_format.rst describes the format. ``offered`` is always the namespace from
``load``'s ``eval_env``, with the user's functions and constants that a file lacks.
"""

from collections.abc import Mapping
from typing import Any

from robustmiss.exceptions import StorageError
from robustmiss.procedures.bootstrap import Replicates
from robustmiss.procedures.crossval import CrossValidation
from robustmiss.procedures.fitting import PenalisedFit
from robustmiss.procedures.plain.fit import PlainFit
from robustmiss.procedures.prediction_intervals import Predictions
from robustmiss.procedures.tuned.triage import Triage
from robustmiss.procedures.tuned.tuning import TunedFit
from robustmiss.schema import fits, measures, triage, tuned
from robustmiss.schema.migrations import MIGRATIONS
from robustmiss.storage import archive
from robustmiss.storage.files import FilePath

VERSION = 5

Record = (
    PlainFit
    | PenalisedFit
    | TunedFit
    | Triage
    | Replicates
    | CrossValidation
    | Predictions
)


def write(path: FilePath, record: Record, remove_data: bool) -> None:
    """Save a record in the current version."""
    match record:
        case PlainFit():
            kind, content = "fit", fits.dump_plain(record, remove_data)
        case PenalisedFit():
            kind, content = "regularized", fits.dump_penalised(record, remove_data)
        case TunedFit():
            kind, content = "tuned", tuned.dump_tuned(record, remove_data)
        case Triage():
            kind, content = "triage", triage.dump_triage(record, remove_data)
        case Replicates():
            kind, content = "bootstrap", measures.dump_replicates(record)
        case CrossValidation():
            kind, content = (
                "cross-validation",
                measures.dump_validation(record, remove_data),
            )
        case Predictions():
            kind, content = "prediction", measures.dump_predictions(record, remove_data)
    archive.write(path, archive.Document(VERSION, kind, content))


def read(path: FilePath, offered: Mapping[str, Any]) -> Record:
    """Open a file of any version; ``offered`` holds the formula's own functions."""
    document = archive.read(path, VERSION)
    content = document.content
    try:
        for version in range(document.version, VERSION):
            content = MIGRATIONS[version](document.kind, content)
        match document.kind:
            case "fit":
                return fits.load_plain(content, offered)
            case "regularized":
                return fits.load_penalised(content, offered)
            case "tuned":
                return tuned.load_tuned(content, offered)
            case "triage":
                return triage.load_triage(content, offered)
            case "bootstrap":
                return measures.load_replicates(content)
            case "cross-validation":
                return measures.load_validation(content)
            case "prediction":
                return measures.load_predictions(content)
    except StorageError:
        raise
    except (
        ArithmeticError,
        AttributeError,
        LookupError,
        TypeError,
        ValueError,
    ) as error:
        raise archive.damaged(path, repr(error)) from None
    raise archive.damaged(path, f"its kind is {document.kind!r}")
