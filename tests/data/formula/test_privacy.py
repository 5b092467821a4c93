"""A file without data holds no row and no foreign label."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

import robustmiss as rm
from robustmiss.core.tuning.learners import warp
from tests.helpers import FORMULA, build, fit, simulate

PATIENTS = [f"patient{i}" for i in range(400)]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.rm"


@pytest.mark.parametrize("learner", ["structural", "process", "joint"])
@pytest.mark.filterwarnings("ignore:.* have an exact copy")
def test_the_kernels_landmarks_are_not_subjects(learner, path):
    subjects = simulate(100)
    visits = pd.concat([subjects] * 5, ignore_index=True)
    visits["y"] += 3 * visits.x1**2
    with pytest.warns(rm.RobustMissWarning, match="can still reveal.*linear=True"):
        build(FORMULA, visits).fit_tuned(0.2, rng=0).save(path, remove_data=True)
    fitted = rm.load(path).record
    learners = fitted.blend.ensemble
    state = learners.states[learner]
    centre = fitted.paper.solution.predictor.linear.centre[0, 1:4]
    compressed = (state["landmarks"] / state["scales"])[:, :3]
    if learner == "joint":  # its own landmarks are of the warped inputs
        warped = state["oracle_landmarks"] / state["oracle_scales"]
        compressed = warp.mapped_columns(warped, state["input_knots"][:, ::-1])[:, :3]
    read_back = np.sinh(compressed) * learners.x_scale[1:] + centre
    gaps = np.abs(read_back[:, None] - subjects[["x1", "x2", "x3"]].values).max(axis=2)
    assert gaps.min() > 0.003


@pytest.mark.parametrize(
    "term", ["g", "C(g)", "name.str.len()", "g.cat.codes", "I(g == 'b')"]
)
def test_categories_that_are_not_levels_are_left_out(data, term, path):
    data["name"] = pd.Categorical(PATIENTS)
    data["g"] = pd.Categorical(data.g, ["a", "patient", "b", "c"])
    res = fit(f"y ~ x1 + x2 + {term} | z", data)
    res.save(path, remove_data=True)
    assert b"patient" not in path.read_bytes()
    assert_allclose(rm.load(path).predict(data), res.fittedvalues)


@pytest.mark.parametrize(
    "index", [pd.CategoricalIndex(PATIENTS), pd.MultiIndex.from_arrays([PATIENTS] * 2)]
)
def test_predictions_keep_their_own_labels_alone(data, res, index, path):
    new = data.set_axis(index)[:1]
    res.get_prediction(new).save(path, remove_data=True)
    assert b"patient1" not in path.read_bytes()
    assert list(rm.load(path).summary_frame().index) == list(new.index)


def test_only_the_used_part_of_a_constant_is_kept(data, path):
    train = {name: data[name].to_numpy() for name in ("x1", "y")}
    settings = {"cut": 0.5, "owner": "patient1"}  # noqa: F841
    rates = {"a": 1.0, "b": 2.0, "c": 5.0, "patient2": 7.0}
    res = fit(
        "y ~ I(x1 - train['x1'].mean()) + I(x2 > settings['cut']) + g.map(rates) | z",
        data,
    )
    res.save(path, remove_data=True)
    held = path.read_bytes()
    assert b"patient" not in held and not any(
        v[:3].tobytes() in held for v in train.values()
    )
    assert_allclose(rm.load(path).predict(data), res.fittedvalues)
    new = data[:1].assign(g="patient2")
    assert_allclose(rm.load(path, {"rates": rates}).predict(new), res.predict(new))
    with pytest.raises(rm.DataError, match="undefined"):
        rm.load(path).predict(new)


@pytest.mark.parametrize(
    "term",
    ["name.map(ages)", "name.isin(chosen)", "np.interp(x2, grid['x'], grid['y'])"],
)
def test_constants_that_hold_rows_are_withheld(data, term, path):
    data["name"] = PATIENTS[:100] * 4
    scope = {
        "ages": {name: i % 70 for i, name in enumerate(PATIENTS)},
        "chosen": PATIENTS[::7],
        "grid": {"x": np.sort(data.x2), "y": data.x3.to_numpy()},
    }
    formula = f"y ~ x1 + {term} | z"
    res = rm.RobustMiss.from_formula(formula, data, eval_env=scope).fit()
    res.save(path)
    with pytest.warns(rm.SpecificationWarning, match="leaves out"):
        rm.load(path).save(path, remove_data=True)
    held = path.read_bytes()
    assert b"patient" not in held and scope["grid"]["y"][:3].tobytes() not in held
    with pytest.raises(rm.StorageError, match="eval_env"):
        rm.load(path)
    assert_allclose(rm.load(path, scope).predict(data), res.fittedvalues)


def test_a_transform_that_remembers_rows_is_refused(data, path):
    class Rank:
        def memorize_chunk(self, values):
            self.seen = np.sort(values)

        def memorize_finish(self):
            pass

        def transform(self, values):
            return np.searchsorted(self.seen, values)

    rank = patsy.stateful_transform(Rank)  # noqa: F841
    with pytest.raises(rm.StorageError, match="remembers a value for each"):
        fit("y ~ x1 + rank(x2) | z", data).save(path, remove_data=True)


def test_pickles_keep_only_which_rows_are_alike(data):
    res = fit(FORMULA, data.assign(firm="patient" + data.firm.astype(str)))
    pickled = pickle.dumps(res)
    assert b"patient" not in pickled and data.z2.values[:3].tobytes() not in pickled
    a, b = (
        r.model.fit("cluster", {"groups": "firm"}) for r in (res, pickle.loads(pickled))
    )
    assert_allclose(a.bse, b.bse)
