"""Files as people save them read like the clean one, or are refused with the cause."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxtaufe as jt
from jaxtaufe._readers.numerals import number

CLEAN = "time,A-mean,A-sd\n0,0,0\n2.5,14.73,\n5,1026.25,5.9\n"
EXPECTED = pd.DataFrame(
    {"time": [0, 2.5, 5], "A-mean": [0, 14.73, 1026.25], "A-sd": [0, np.nan, 5.9]}
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content, **options):
    path = tmp_path / "data.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return jt.read_data(path, **options)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(each) for each in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        CLEAN.replace("\n", "\r"),
        EUROPEAN,
        "sep=;\n" + EUROPEAN.replace("1026", "1.026"),
        EUROPEAN.replace("1026", "1\u202f026"),
        ("Zählung, 3. März;;\n\n" + EUROPEAN.replace("time", "Time (µs)")).encode("cp1252"),
        "Time, mean and spread of A\n" + CLEAN,
        "Counts over time\n" + CLEAN,
        CLEAN.replace("time,A-mean,A-sd", " TIME , A Mean ,std(A)").replace("14.73", " 14.73 "),
        CLEAN.replace("\n", ",\n,,,\n\n"),
        CLEAN.replace("14.73,", "14.73,N/A").replace("1026.25", '"1,026.25"'),
        "# " + CLEAN + "# the end\n",
        "time   A_mean  A_sd\n  5  1026.25  5.9\n  0  0  0\n  2.5  14.73  nan\n",
        CLEAN.replace("5,1026", "time,A-mean,A-sd\n5,1026"),
        EXPECTED.to_csv(),
    ],
)
def test_it_reads_like_the_clean_file(tmp_path, content):
    pd.testing.assert_frame_equal(read(tmp_path, content), EXPECTED)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("0,1\n1,2\n", "no header with a column 'time'"),
        ("time,A\n", "no numbers"),
        ("time;A\n1;1.250\n", "'1.250' in line 2.*decimals or the thousands"),
        ('time,A\n1,"1,250"\n', "decimals or the thousands"),
        ("time;A\n1;1.5\n2;2,5\n", "line 2.*decimal point.*line 3"),
        ("time,A\n0,5,1,5\n", "Column 3 has no name.*line 2"),
        ("time,A\n1,2\n\n2,3 nM\n", "'3 nM' in column 'A', line 4"),
        ("time,A\n1,2\n#DIV/0!,3\n", "#DIV/0!"),
        ("time,A\n1,2\n,3\n", "time in line 3"),
        ("time,A-mean,A_mean\n1,2,3\n", "Two columns"),
        ('time,A\n1,"2\n', "quotation marks"),
        (b"PK\3\4", "workbook"),
    ],
)
def test_what_is_ambiguous_or_broken_is_named(tmp_path, content, message):
    with pytest.raises(jt.JaxtaufeError, match=message):
        read(tmp_path, content)


def test_the_decimal_mark_can_be_given(tmp_path):
    assert read(tmp_path, "time;A\n1;1.250\n", decimal=",")["A"].item() == 1250
    assert read(tmp_path, "time;A\n1;1.250\n", decimal=".")["A"].item() == 1.25


def test_frames_from_pandas_own_tools():
    samples = pd.DataFrame({"Time": [1, 1, 2, 2], "T": [1, 3, 4, 8]})
    assert jt.read_data(samples).columns.tolist() == ["time", "T"]
    moments = jt.read_data(samples.groupby("Time").agg(["mean", "var"]))
    assert moments.to_dict("list") == {"time": [1, 2], "T-mean": [2, 6], "T-variance": [2, 8]}


@given(st.floats(-1e12, 1e12), st.sampled_from(["{!r}", "{:,.3f}", "{:.6E}"]))
def test_numbers_mean_the_same_in_both_conventions(value, form):
    text = form.format(value)
    swapped = text.translate(str.maketrans(".,", ",."))
    assert number(text, ".") == number(swapped, ",") == float(text.replace(",", ""))
