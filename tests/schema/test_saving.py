"""Files, pickles and copies."""

import copy
import io
import json
import os
import pickle
import re
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_index_equal, assert_series_equal

import robustmiss as rm
from robustmiss import schema
from robustmiss.core.tuning.learners.learner import TrainingRows
from robustmiss.storage import archive
from tests.helpers import FORMULA, SAVED, arrays_of, fit, simulate
from tests.saved.write import KINDS, RICH, outputs


def reloaded(results, tmp_path, remove_data=False, **options):
    results.save(tmp_path / "a.rm", remove_data)
    return rm.load(tmp_path / "a.rm", **options)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("ignore:remove_data=True leaves out the rows")
def test_every_kind_survives(kind, data, tmp_path):
    results = KINDS[kind](data)
    copies = [copy.deepcopy(results), pickle.loads(pickle.dumps(results))]
    copies += [reloaded(results, tmp_path, flag) for flag in (False, True)]
    copies += [pickle.loads(pickle.dumps(copies[-1])), reloaded(copies[-1], tmp_path)]
    for other in copies:
        assert type(other) is type(results) and repr(other) == repr(results)
        assert_frame_equal(
            outputs(other, data), outputs(results, data), check_exact=True
        )
        if hasattr(results, "summary"):
            assert str(other.summary()) == str(results.summary())


@pytest.mark.parametrize(
    "path", sorted(SAVED.glob("v*/*.rm")), ids=lambda p: f"{p.parent.name}-{p.stem}"
)
def test_files_of_every_version_open(path, tmp_path):
    results, new = rm.load(path), pd.read_csv(path.with_name("new.csv"))
    expected = json.loads(path.with_name("expected.json").read_text())[path.stem]
    assert_allclose(outputs(reloaded(results, tmp_path), new), outputs(results, new))
    assert_allclose(outputs(results, new), expected, rtol=1e-9, atol=1e-12)
    assert type(results).__name__ in repr(results) or "Verdict" in repr(results)


@pytest.mark.parametrize(
    ("name", "released"),
    [
        ("v2/tuned", [0.593859, 0.736272, 0.631489, 0.684058, 1.304895]),
        ("v3/tuned", [0.593859, 0.736272, 0.631489, 0.684058, 1.304895]),
        ("v4/tuned", [0.593859, 0.736272, 0.631489, 0.684058, 1.304895]),
        ("v4/binomial-tuned", [0.0163771, 0.0184576, 0.0946404, 0.0984135, 0.00287595]),
        ("v4/poisson", [0.209352, 0.384151, 0.0939035, 0.295002, 0.448401]),
    ],
)
def test_old_tuned_files_keep_their_predictions_standard_errors(
    name, released, monkeypatch
):
    """They refit the learners of their day. The values are those of release 0c09a5b."""
    monkeypatch.delattr(TrainingRows, "with_outliers_cut")  # that release cut none
    path = SAVED / f"{name}.rm"
    found = rm.load(path).get_prediction(pd.read_csv(path.with_name("new.csv")))
    assert_allclose(found.summary_frame()["mean_se"], released, rtol=1e-4)


def test_a_version_1_formula_keeps_its_rules():
    """There a sum of conditions was their OR, and fillna never saw a NaN."""
    results = rm.load(SAVED / "v1-rules" / "rules.zip")
    new = pd.read_csv(SAVED / "v1-rules" / "rules.csv")
    assert_allclose(results.predict(new), new.expected, rtol=1e-9)
    assert new.expected.isna().any()


@pytest.mark.filterwarnings("ignore:remove_data=True leaves out the rows")
@pytest.mark.parametrize(
    ("kind", "own"), [("tuned", "posterior"), ("boosted", "process")]
)
def test_a_tuned_file_holds_each_learners_correction(kind, own, data, tmp_path):
    loaded = reloaded(KINDS[kind](data), tmp_path, remove_data=True)
    correction = loaded.record.blend
    shares = dict(correction.shares)
    assert set(shares) == {"structural", "joint", "forest", own}
    for name in shares:
        correction.shares.update({k: (k == name) * v for k, v in shares.items()})
        moved = loaded.predict(data) - loaded.predict(data, "optimistic")
        assert moved.abs().mean() > 0.03 * shares[name].sum(), name


@pytest.mark.parametrize("kind", KINDS)
def test_files_keep_their_keys(kind, tmp_path):
    def keys(content):
        if not isinstance(content, dict):
            return None
        by_data = ("states", "shares", "alike")
        return {k: keys(v) for k, v in content.items() if k not in by_data}

    # These are the saved files' own rows, as the data decide whether a fit is boosted.
    KINDS[kind](simulate(200)).save(tmp_path / "a.rm")
    fixture = SAVED / f"v{schema.VERSION}" / f"{kind}.rm"
    now, then = (archive.read(p, schema.VERSION) for p in (tmp_path / "a.rm", fixture))
    assert (now.version, now.kind) == (then.version, then.kind)
    assert keys(now.content) == keys(then.content)


def test_migrations_run_in_order(res, tmp_path, monkeypatch):
    def doubled(kind, content):
        return {**content, "boundary": 2 * content["boundary"]}

    def shifted(kind, content):
        return {**content, "boundary": 1 + content["boundary"]}

    res.save(tmp_path / "a.rm")
    monkeypatch.setitem(schema.MIGRATIONS, schema.VERSION, doubled)
    monkeypatch.setitem(schema.MIGRATIONS, schema.VERSION + 1, shifted)
    monkeypatch.setattr(schema, "VERSION", schema.VERSION + 2)
    expected = (1 + 2 * np.sqrt(res.tail_threshold)) ** 2
    assert rm.load(tmp_path / "a.rm").tail_threshold == pytest.approx(expected)


def test_a_new_process_predicts_identically(data, tmp_path):
    res = fit(RICH, data)
    res.save(tmp_path / "a.rm", remove_data=True)
    data.to_pickle(tmp_path / "new.pkl")
    code = (
        "import pandas, robustmiss; new = pandas.read_pickle('new.pkl');"
        "print(robustmiss.load('a.rm').predict(new).tolist())"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path)
    assert json.loads(printed) == res.predict(data).tolist()


def test_loaded_results_go_on_working(data, tmp_path):
    data.loc[3, "y"] = np.nan
    res = KINDS["fit"](data)
    loaded = reloaded(res, tmp_path)
    for use in (
        lambda r: r.bootstrap(20, scheme="cluster", groups="firm", rng=0).replicates,
        lambda r: r.get_prediction().summary_frame(),
        lambda r: copy.deepcopy(r.model).cross_validate(rng=0).summary_frame(),
    ):
        assert_frame_equal(use(loaded), use(res))


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020", periods=400, tz="Europe/Stockholm", name="day"),
        pd.period_range("2020", periods=400, freq="M"),
        pd.MultiIndex.from_product([range(200), ["a", "é"]], names=["i", None]),
        pd.CategoricalIndex(["b", "a"] * 200),
        pd.Index([1, "a", (2, 3), 4.5] * 100),
        pd.interval_range(0, 400),
        pd.Index([f"row {i}" for i in range(400)]),
    ],
)
def test_indexes_and_levels_survive(data, index, tmp_path):
    data = data.assign(day=pd.to_datetime(data.k, unit="D"), band=pd.cut(data.x3, 3))
    res = fit("y ~ x1 + C(day) + band | z", data.set_axis(index))
    loaded = reloaded(res, tmp_path)
    assert_index_equal(loaded.resid.index, index)
    assert_series_equal(loaded.predict(data), res.predict(data))


def test_own_functions(data, tmp_path):
    def clip(values, top):
        return values.clip(upper=top)

    top = 3.0  # noqa: F841
    res = fit("y ~ clip(x1, top) + np.exp(x2) | z", data)
    with pytest.raises(rm.StorageError, match="'clip'.*eval_env"):
        reloaded(res, tmp_path)
    for other in (
        reloaded(res, tmp_path, eval_env={"clip": clip}),
        rm.load(tmp_path / "a.rm", eval_env=0),
        pickle.loads(pickle.dumps(res)),
    ):
        assert_series_equal(other.predict(data), res.predict(data))


@pytest.mark.parametrize("kind", ["fit", "regularized", "tuned", "arrays"])
@pytest.mark.filterwarnings("ignore:remove_data=True leaves out the rows")
def test_remove_data(kind, data, tmp_path):
    results = KINDS[kind](data.set_axis([f"patient {i}" for i in data.index]))
    loaded = reloaded(results, tmp_path, remove_data=True)
    with zipfile.ZipFile(tmp_path / "a.rm") as zipped:
        text = zipped.read("manifest.json").decode()
        arrays = [np.load(io.BytesIO(zipped.read(n))) for n in zipped.namelist()[1:]]
    assert not re.search(r"patient|robustmiss\.|patsy|pandas|numpy|Results", text)
    assert all(len(data) not in array.shape for array in arrays)
    assert not np.isin(
        data[["y", "x1", "z"]], np.concatenate([a.ravel() for a in arrays])
    ).any()
    for use in (loaded.predict, lambda: loaded.resid, loaded.model.fit):
        with pytest.raises(rm.DataRemovedError, match="remove_data"):
            use()


def test_bad_files(res, tmp_path):
    path = tmp_path / "a.rm"
    res.save(path)
    whole = path.read_bytes()
    flipped = bytearray(whole)
    flipped[len(whole) // 2] ^= 1
    for content in (
        b"",
        whole[:-30],
        whole[:500],
        flipped,
        pickle.dumps(arrays_of(res)),
    ):
        path.write_bytes(content)
        with pytest.raises(rm.StorageError, match="truncated, damaged or not"):
            rm.load(path)
    with zipfile.ZipFile(path, "w") as zipped:
        zipped.writestr("manifest.json", '{"format": "robustmiss", "version": 99}')
    with pytest.raises(rm.StorageError, match="newer.*Upgrade"):
        rm.load(path)


def test_a_failed_save_leaves_the_old_file(data, res, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError("disk full")

    res.save(tmp_path / "a.rm")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="disk full"):
        fit(FORMULA, data[:200]).save(tmp_path / "a.rm")
    assert os.listdir(tmp_path) == ["a.rm"] and rm.load(tmp_path / "a.rm").nobs == 400
