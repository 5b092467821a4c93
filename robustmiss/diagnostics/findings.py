"""A finding, and giving it as a warning."""

from collections.abc import Iterable
from dataclasses import dataclass

from robustmiss.exceptions import (
    RobustMissWarning,
    warn,
)


@dataclass(frozen=True)
class Finding:
    """The text of a warning or a note, and its warning class."""

    text: str
    category: type[RobustMissWarning]


def warn_of(findings: Iterable[Finding]) -> None:
    """Give each finding as a warning."""
    for finding in findings:
        warn(finding.text, finding.category)
