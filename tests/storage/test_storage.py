"""The codec, and respect for the file that is replaced."""

import collections
import datetime as dt
import enum
import io
import json
import os
import random
import stat
import zipfile
from decimal import Decimal

import dateutil.tz
import numpy as np
import pandas as pd
import pytest

import robustmiss as rm
from robustmiss.storage.codec import decode, encode, is_plain
from tests.helpers import SAVED

Range = collections.namedtuple("Range", "low high")
ZONES = [
    dt.timezone(dt.timedelta(hours=-8), "PST"),
    dt.timezone(dt.timedelta(hours=1), "CET"),
    dt.timezone(dt.timedelta(hours=5, minutes=30)),
    dateutil.tz.tzutc(),
    "America/New_York",
]
if not pd.__version__.startswith("2.1."):  # which cannot use dateutil's zone files
    ZONES.append(dateutil.tz.gettz("Europe/Stockholm"))
SCALARS = [
    *(None, True, -3, 10**30, 0.1, float("inf"), "", "é\ud800", b"\0", Decimal("1.10")),
    *(dt.date(2020, 2, 29), dt.time(8, 30), pd.Timedelta(1), pd.Period("2020Q1")),
    *(pd.Interval(0, 1), range(1, 9, 2), np.datetime64("2020-03"), Range(1, 2)),
    *(pd.Timestamp("2020-07-01", tz=zone) for zone in ZONES),
]


def through_json(value):
    arrays = []
    return decode(json.loads(json.dumps(encode(value, arrays))), arrays)


def draw(rng, depth=3):
    if depth == 0 or rng.random() < 0.3:
        return rng.choice(SCALARS)
    kind = rng.choice([list, tuple, set, frozenset, dict, collections.OrderedDict])
    keys = rng.sample(SCALARS, rng.randrange(4))
    if issubclass(kind, dict):
        return kind((key, draw(rng, depth - 1)) for key in keys)
    return kind(
        keys if "set" in kind.__name__ else (draw(rng, depth - 1) for _ in keys)
    )


def test_whatever_is_written_is_read_back():
    rng = random.Random(0)
    for value in (draw(rng) for _ in range(400)):
        assert through_json(value) == value


@pytest.mark.parametrize("zone", ZONES)
def test_zones_keep_their_clocks(zone):
    index = pd.date_range("2020", periods=12, freq="MS", tz=zone)
    again = through_json(index)
    assert list(again) == list(index) and list(again.hour) == list(index.hour)


def test_containers_keep_their_behaviour():
    assert through_json(Range(1, 2)).high == 2
    assert through_json(collections.defaultdict(float, a=1.0))["b"] == 0
    assert through_json(collections.Counter("aa"))["b"] == 0
    assert through_json(np.array(["a", "bc"])).dtype.kind == "U"


def test_what_would_act_otherwise_is_not_plain():
    class Wide(Range):
        def width(self):
            return self.high - self.low

    class Lenient(dict):
        def __missing__(self, key):
            return 0

    loop = []
    loop.append(loop)
    member = enum.IntEnum("Stage", "I II").II
    masked = np.ma.masked_array([1.0], [True])
    factory = collections.defaultdict(lambda: 5)
    for value in (Wide(1, 2), Lenient(), factory, member, masked, loop, 10**5000):
        assert not is_plain(value)
    assert through_json(member) == 2


def mutated(value, rng):
    """Replace or drop one random part of a JSON value."""
    if isinstance(value, list | dict) and value and rng.random() < 0.85:
        value = value.copy()
        key = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
        if rng.random() < 0.1:
            del value[key]
        else:
            value[key] = mutated(value[key], rng)
        return value
    odd = [{"range": [0, 10**12]}, {"array": 99}, {"set": {"range": [0, 10**9]}}]
    return rng.choice(
        [None, -1, 10**30, "text", [], {}, {"cells": [[10**12], []]}, *odd]
    )


every_saved_file = pytest.mark.parametrize(
    "path", sorted(SAVED.glob("v*/*.rm")), ids=lambda p: f"{p.parent.name}-{p.stem}"
)


@every_saved_file
def test_any_content_gives_results_or_our_own_error(path, tmp_path):
    rng, refused = random.Random(0), 0
    with zipfile.ZipFile(path) as source:
        members = {name: source.read(name) for name in source.namelist()}
    manifest = json.loads(members["manifest.json"])
    for _ in range(150):
        members["manifest.json"] = json.dumps(mutated(manifest, rng))
        write(tmp_path / "a.rm", members)
        try:
            rm.load(tmp_path / "a.rm")
        except rm.StorageError:
            refused += 1
    assert refused > 75


@every_saved_file
def test_a_file_cut_short_anywhere_is_refused(path, tmp_path):
    whole = path.read_bytes()
    for length in [*range(0, len(whole), len(whole) // 12), len(whole) - 1]:
        (tmp_path / "a.rm").write_bytes(whole[:length])
        with pytest.raises(rm.StorageError, match="truncated"):
            rm.load(tmp_path / "a.rm")


def write(path, members, compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(path, "w", compression) as archive:
        for name, content in members.items():
            archive.writestr(name, content)


@pytest.mark.parametrize("shape", [(10**11,), (10**30,), (10**11, 0)])
def test_a_huge_declared_array(res, shape, tmp_path):
    res.save(tmp_path / "a.rm")
    with zipfile.ZipFile(tmp_path / "a.rm") as source:
        members = {name: source.read(name) for name in source.namelist()}
    write(tmp_path / "a.rm", members, zipfile.ZIP_DEFLATED)
    assert rm.load(tmp_path / "a.rm").nobs == 400
    header = io.BytesIO()
    fields = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(header, fields)
    write(tmp_path / "a.rm", {**members, "0.npy": header.getvalue()})
    with pytest.raises(rm.StorageError, match="claims the shape"):
        rm.load(tmp_path / "a.rm")


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_permissions_and_special_files(res, tmp_path, monkeypatch):
    path, modes = tmp_path / "a.rm", []
    res.save(path)
    path.chmod(0o640)
    monkeypatch.setattr(os, "fsync", lambda fd: modes.append(os.fstat(fd).st_mode))
    res.save(path)
    assert [stat.S_IMODE(m) for m in (*modes, path.stat().st_mode)] == [0o600, 0o640]
    path.chmod(0o444)
    with pytest.raises(PermissionError, match="read-only.*a.rm"):
        res.save(path)
    os.mkfifo(tmp_path / "pipe")
    for use in (res.save, rm.load):
        with pytest.raises(rm.StorageError, match="pipe is a device, a pipe"):
            use(tmp_path / "pipe")
    assert sorted(os.listdir(tmp_path)) == ["a.rm", "pipe"]


@pytest.mark.parametrize("name", ["", "absent/a.rm", "x" * 300])
def test_errors_name_the_users_path(res, name, tmp_path):
    with pytest.raises(OSError) as error:
        res.save(tmp_path / name)
    assert error.value.filename == str(tmp_path / name)
