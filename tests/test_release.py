"""Programs written against the release keep working, and keep their numbers."""

import importlib
import json

import pytest
from numpy.testing import assert_allclose

from tests.release import record

API = json.loads((record.FOLDER / "api.json").read_text())
NUMBERS = json.loads((record.FOLDER / "numbers.json").read_text())


def assert_accepts_old_calls(now, then):
    """Old parameters keep their defaults and positions; new ones have a default."""
    defaults = {name: default for name, _, default in now}
    assert {name: defaults[name] for name, _, _ in then} == {p[0]: p[2] for p in then}
    positional = [p for p in then if p[1] != "KEYWORD_ONLY"]
    assert now[: len(positional)] == positional
    for name, kind, default in (p for p in now if p not in then):
        # Only a summary's alpha comes first, as it does in statsmodels.
        assert (kind == "KEYWORD_ONLY" or name == "alpha") and default is not None, name


@pytest.mark.parametrize("path", API)
def test_public_names_and_signatures(path):
    module, _, name = path.rpartition(".")
    module = importlib.import_module(module)
    value, then = getattr(module, name), API[path]
    assert name in module.__all__
    now = record.describe(value)
    if "home" in then:
        assert getattr(importlib.import_module(then["home"]), name) is value
    assert set(then.get("bases", [])) <= set(now.get("bases", []))
    assert_accepts_old_calls(now.get("parameters", []), then.get("parameters", []))
    for member, parameters in then.get("members", {}).items():
        if parameters is None:
            assert now["members"][member] is None
        else:
            assert_accepts_old_calls(now["members"][member], parameters)


@pytest.mark.parametrize("case", NUMBERS)
def test_numbers_at_fixed_seeds(case):
    assert_allclose(record.numbers(case), NUMBERS[case], rtol=1e-6, atol=1e-8)
