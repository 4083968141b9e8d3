import sys

import pytest

import jaxtaufe as jt
from jaxtaufe._model.builtins import T_END

DECAY = """import jaxtaufe as jt
# Größe
model = jt.Model({"X": 7}, [jt.Reaction("X ->", rate=lambda s: 2 * s.k * s.X)], {"k": 1})
"""


def file_with(folder, text, name="decay.py", encoding="utf-8"):
    (folder / name).write_bytes(text.encode(encoding))
    return folder / name


@pytest.mark.parametrize("name", T_END)
def test_a_built_in_model_loads_once(name):
    assert jt.load(name).name == name
    assert jt.load(name)._network is jt.load(name)._network


@pytest.mark.parametrize(
    ("text", "name", "encoding"),
    [
        (DECAY, "decay.PY", "utf-8-sig"),
        (DECAY.replace("\n", "\r\n"), "decay.py", "utf-16"),
        ("# coding: latin-1\n" + DECAY, "decay.py", "latin-1"),
        (DECAY.replace("model =", "only ="), "decay.py", "utf-8"),
        (DECAY + "other = model.with_initial(X=1)", "decay.py", "utf-8"),
        (DECAY + "if __name__ == '__main__':\n    1 / 0", "decay.py", "utf-8"),
        (
            "import dataclasses as d\n@d.dataclass\nclass A:\n  x: 'int'\n" + DECAY,
            "decay.py",
            "utf-8",
        ),
    ],
)
def test_files_as_people_save_them(tmp_path, text, name, encoding):
    clean = jt.load(str(file_with(tmp_path, DECAY)))
    (tmp_path / "modèle").mkdir()
    assert repr(jt.load(file_with(tmp_path / "modèle", text, name, encoding))) == repr(clean)
    assert (clean.name, dict(clean.initial)) == ("decay", {"X": 7})


def test_a_tilde_means_home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    file_with(tmp_path, DECAY)
    assert jt.load("~/decay.py").species == ("X",)


def test_only_an_unchanged_model_keeps_its_compiled_code(tmp_path):
    path = file_with(tmp_path, DECAY)
    first = jt.load(path)
    assert jt.load(path)._network is first._network
    assert "3*k*X" in repr(jt.load(file_with(tmp_path, DECAY.replace("2 *", "3 *"))))


def test_a_change_in_a_file_that_the_model_reads_is_seen(tmp_path):
    file_with(tmp_path, "def number(path):\n    return int(open(path).read())", "neighbour_a.py")
    text = "from neighbour_a import number\nn = number(__file__ + '.txt')\n" + DECAY
    path, before = file_with(tmp_path, text.replace("2 *", "n *")), list(sys.path)
    for factor in "45":
        file_with(tmp_path, factor, "decay.py.txt")
        assert f"{factor}*k*X" in repr(jt.load(path))
    assert sys.path == before


def test_each_file_imports_its_own_neighbours(tmp_path):
    for factor in "45":
        (folder := tmp_path / factor).mkdir()
        file_with(folder, f"n = {factor}", "constants.py")
        path = file_with(folder, "from constants import n\n" + DECAY.replace("2 *", "n *"))
        assert f"{factor}*k*X" in repr(jt.load(path))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "defines no model"),
        (DECAY.replace("model =", "a =") + "b = a.with_initial(X=1)", "several models: a, b"),
        (DECAY + "x = (", "line 4: SyntaxError"),
        (DECAY + "import absent_module", "line 4: ModuleNotFoundError"),
        (DECAY + "raise SystemExit", "line 4: It calls exit"),
        (
            "def rate(s):\n  return s.kk\n" + DECAY.replace("2 * s.k", "rate(s)"),
            "line 2: .*mean 'k'",
        ),
        ("\0", "null bytes"),
    ],
)
def test_a_mistake_in_a_file_is_located(tmp_path, text, message):
    with pytest.raises(jt.JaxtaufeError, match=f"decay.py.*{message}"):
        jt.load(file_with(tmp_path, text))


def test_a_wrong_source_is_explained(tmp_path):
    file_with(tmp_path, DECAY)
    messages = {
        "bimodal_switch": "Did you mean 'bimodal-switch'",
        tmp_path / "decai.py": "no file.*Did you mean 'decay.py'",
        tmp_path: "is a folder",
        file_with(tmp_path, "", "run.nc"): "open_result",
        file_with(tmp_path, DECAY, "old.py", "latin-1"): "Save it as UTF-8",
        "": "Expected the path",
        None: "not a NoneType",
    }
    for source, message in messages.items():
        with pytest.raises(jt.JaxtaufeError, match=message):
            jt.load(source)
