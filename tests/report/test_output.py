import csv
import io
import json
from pathlib import Path

import numpy as np
import pytest

import diffpop as dp
from diffpop.report.output import csv_text, json_text, write_files


def held(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def test_nothing_is_written_if_one_file_exists(tmp_path):
    write_files(tmp_path / "a" / "b", {"two": "old"})
    with pytest.raises(dp.InputError, match="already holds two"):
        write_files(tmp_path / "a" / "b", {"one": "new", "two": "new"})
    assert held(tmp_path / "a" / "b") == {"two": "old"}
    write_files(tmp_path / "a" / "b", {"one": "new", "two": b"new"}, overwrite=True)
    assert held(tmp_path / "a" / "b") == {"one": "new", "two": "new"}


def test_a_failure_part_way_restores_the_folder(tmp_path, monkeypatch):
    write_files(tmp_path, {"one": "old", "three": "old"})
    replace = Path.replace

    def fail_on_three(source, target):
        if source.name == "three":
            raise PermissionError
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", fail_on_three)
    with pytest.raises(PermissionError):
        write_files(tmp_path, dict.fromkeys(["one", "two", "three"], "new"), overwrite=True)
    assert held(tmp_path) == {"one": "old", "three": "old"}


def test_bad_destinations(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(dp.InputError, match="file is not a folder"):
        write_files(tmp_path / "file" / "out", {"a": ""})
    with pytest.raises(dp.InputError, match="not a plain file name"):
        write_files(tmp_path, {"north/south.csv": ""})


def test_json_is_strict_and_stamped():
    text = json_text({"x": np.array([1.5, np.nan, -np.inf]), "ok": np.True_, "by": {1: (2,)}})
    assert json.loads(text) == {
        "format_version": 1,
        "diffpop_version": dp.__version__,
        "x": [1.5, None, None],
        "ok": True,
        "by": {"1": [2]},
    }


def test_csv_holds_no_formula():
    text = csv_text(["=A1", "b,c"], [[" +1", -0.1], ["@x", np.nan], ["-", np.float64(1990)]])
    assert list(csv.reader(io.StringIO(text))) == [
        ["'=A1", "b,c"],
        ["' +1", "-0.1"],
        ["'@x", ""],
        ["'-", "1990"],
    ]


def test_csv_with_accents_is_marked_as_utf8(tmp_path):
    write_files(tmp_path, {"a.csv": "é", "b.csv": "e"})
    assert (tmp_path / "a.csv").read_bytes() == b"\xef\xbb\xbf\xc3\xa9"
    assert (tmp_path / "b.csv").read_bytes() == b"e"
