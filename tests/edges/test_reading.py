import datetime

import numpy as np
import pandas as pd
import pytest
from checks import shared
from hypothesis import given, settings
from hypothesis import strategies as st

import crjax as cj
from crjax.drivers.common.data import host_counts
from crjax.edges.reading import Choices, files, read_source

pytestmark = pytest.mark.quick

WIDE = "id,y1,y2,y3,sex,total\nA,1,0,1,0,2\nB,0,1,1,1,2\nC,1,1,0,1,2\nD,0,0,1,0,1\n"
MARK_LEVEL = 0.9500042  # MARK rounds the normal quantile to 1.96.
EXPECTED = {"new": [2, 1, 1], "recaptured": [0, 1, 2]}


@pytest.fixture
def read(tmp_path):
    def read(content, name="data.csv", **choices):
        (path := tmp_path / name).write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return read_source(path, Choices(**choices))

    return read


def counted(data):
    counts = host_counts(data)
    return {"new": counts.new.tolist(), "recaptured": counts.recaptured.tolist()}


@pytest.mark.parametrize(
    "content",
    [
        WIDE,
        WIDE.encode("utf-8-sig"),
        WIDE.encode("utf-16"),
        WIDE.replace(",", "\t").encode("utf-16-le"),
        WIDE.replace("A", "Zoë").encode("cp1252"),
        "Hares, 2024;;\n\n" + WIDE.replace(",", ";").replace(";1;", ";1,0;"),
        WIDE.upper().replace(",", " , ").replace("\n", "\r\n\r\n").replace("1 ,", "1.0 ,"),
        WIDE + "Total,2,2,3,,7\n",
        "y3,y1,y2\n1,1,0\n1,0,1\n0,1,1\n1,0,0\n",
        "1,0,1\n0,1,1\n1,1,0\n0,0,1\n",
        "A,1,0,1\nB,0,1,1\nC,1,1,0\nD,0,0,1\n",
        "ch,freq\n101,1\n011,1\n110,1\n001,1\n111,0\n",
        "ch\n101\n011\n110\n001\n",
        "animal,occasion\nA,1\nA,3\na,3\nB,2\nB,3\nC,1\nC,2\nD,3\n",
        "tag;date\nA;30/04/2024\nA;02/05/2024\nB;01/05/2024\nB;02/05/2024\nC;30/04/2024\n"
        "C;01/05/2024\nD;02/05/2024\n",
        "tag,date\nA,45425\nA,45432\nB,45426\nB,45432\nC,45425\nC,45426\nD,45432\n",
        "n,m,R\n2,NA,2\n2,1,2\n3,2,NA\n",
        "C,M,R\n2,0,0\n2,2,1\n3,3,2\n",
        "u,m\n2,\n1,1\n1,2\n",
        "pass,new,recaps\n1,2,0\n2,1,1\n3,1,2\nAll passes,4,3\n",
        "id,occasion,x,y\nA,1,0,0\nA,3,1,0\nB,2,0,1\nB,3,0,0\nC,1,2,0\nC,2,0,0\nD,3,1,1\n",
        "date,day,u,m\n2024-05-31,31,2,0\n2024-06-01,1,1,1\n2024-06-02,2,1,2\n",
        WIDE.replace(",1", ",1.000").replace(",0", ",0.000"),
        "t,caught,recaps,retmarks\n3,3,2,0\n1,2,0,2\n2,2,1,2\n",
        "occasion,1,2,3\ncaught,2,2,3\nrecaptured,-,1,2\n",
        "/* a;\nb */ 101 1;\n011\n1; 110 1;\n001 1;\n",
    ],
)
def test_the_same_animals_however_they_are_written(read, content):
    assert counted(read(content).data) == EXPECTED


def test_frames_arrays_and_workbooks(read, tmp_path, capsys):
    frame = pd.DataFrame(
        [row.split(",") for row in WIDE.split()[1:]], columns=WIDE.split()[0].split(",")
    )
    frame.to_excel(tmp_path / "wide.xlsx", index=False, startrow=2, startcol=1)
    days = [datetime.datetime(2024, 1, day) for day in (1, 3, 2, 3, 1, 2, 3)]
    events = pd.DataFrame({"animal": list("AABBCCD"), "date": days})
    for source in (
        frame,
        tmp_path / "wide.xlsx",
        frame.iloc[:, 1:4].to_numpy(int),
        ["101", "011", "110", "001"],
        events,
    ):
        assert counted(cj.read(source)) == EXPECTED
    assert (
        "4 animals, 3 occasions; from y1, y2, y3; columns left out: id, sex, total"
        in capsys.readouterr().err
    )


@pytest.mark.parametrize(
    ("content", "message", "choices"),
    [
        ("ch\n101\n11\n110\n1\n", "row 3.*leading zeros.*--occasions 3", {"occasions": "3"}),
        (
            "tag,date\nA,1/5/2024\nA,3/5/2024\nB,2/5/2024\nB,3/5/2024\nC,1/5/2024\n"
            "C,2/5/2024\nD,3/5/2024\n",
            "--dates dmy",
            {"dates": "dmy"},
        ),
        ("101 1 7;\n011 1 3;\n110 1 0;\n001 1 2;\n", "--groups", {"groups": 1}),
        (
            "y1,y2,y3,Anzahl\n1,0,1,1\n0,1,1,1\n1,1,0,1\n0,0,1,1\n0,0,0,5\n",
            "--frequency Anzahl",
            {"frequency": "Anzahl"},
        ),
        (WIDE.replace("B,0", "B,"), "row 3, column y1: the cell is blank", None),
        (WIDE.replace("B,0", "B,2"), "row 3, column y1: '2' is neither 0 nor 1", None),
        ("caught,recaptured\n5,0\n-4,0\n", "row 3, column caught: '-4' is negative", None),
        ("caught,recaptured\n5,0\n4.5,0\n", "row 3, column caught: '4.5' is not a whole", None),
        ("caught,recaptured\n5,0\n9,7\n", "occasion 2: 7 recaptured, but only 5 marked", None),
        ("caught,recatpured\n5,0\n9,2\n", "Did you mean 'recaptured'", None),
        ("caught\n0\n0\n", "no animal was caught", None),
        ("tag,occasion\n9.85121E+14,1\n9.85121E+14,2\n", "rounded by a spreadsheet", None),
        ('catch\n"4,000"\n"2,000"\n', "units or thousands", None),
        ("date,catch\n31-Dec,25\n1-Jan,12\n", "span a new year", None),
        ("ch,male,female\n110,12,9\n101,7,8\n", "--frequency male", None),
        ("site,catch\nA,50\nA,20\nB,30\nB,12\n", "--by site", None),
        ("", "no data", None),
    ],
)
def test_doubt_is_refused_with_the_option_that_settles_it(read, content, message, choices):
    with pytest.raises(cj.Error, match=message):
        read(content)
    if choices:
        assert counted(read(content, **choices).data) == EXPECTED


def test_zero_rows_empty_occasions_and_the_size_limit(read, monkeypatch):
    assert [w["code"] for w in read(WIDE + "E,0,0,0,1,0\n").warnings] == ["all_zero"]
    assert counted(read("id,occasion\nA,1\nA,3\n", occasions="4").data)["recaptured"] == [
        0,
        0,
        1,
        0,
    ]
    with pytest.raises(cj.Error, match="crjax takes 1 to 2,000"):
        read("animal,day\nA,1\nA,999999999\n", period="1d")
    monkeypatch.setattr(files, "MOST_BYTES", 10)
    with pytest.raises(cj.Error, match="past the limit"):
        read(WIDE)


def test_sites_strata_and_losses(read):
    sites = read("site,pass1,pass2,pass3\na,38,26,12\nb,9,4,\nc,x,1,1\n").data
    assert (sites["a"].new.tolist(), sites["b"].new.tolist()) == ([38, 26, 12], [9, 4])
    assert list(cj.fit_each(cj.CarleStrub(), sites).failed) == ["c"]
    long = "lake,occasion,caught\nA,1,9\nB,1,7\nA,2,3\nb,2,1\n"
    assert {k: v.new.tolist() for k, v in read(long, by="lake").data.items()} == {
        "A": [9, 3],
        "B": [7, 1],
    }
    assert read("ch,stratum\n10,m\n11,f\n01,m\n").data.names == ("m", "f")
    apart = "tag,date,site\n1,2024-05-01,A\n1,2024-05-02,A\n2,2024-06-01,B\n"
    assert [data.occasions for data in read(apart, by="site").data.values()] == [2, 1]
    assert read("caught,recaptured,dead\n5,0,1\n4,1,0\n").data.released.tolist() == [4, 4]
    lossy = read("110 3;\n110 -2;\n011 4;\n", "a.inp").data
    assert host_counts(lossy).at_large.tolist() == lossy.counts().at_large.tolist() == [0, 5, 7]
    with pytest.raises(cj.Error, match="cannot account for losses"):
        cj.fit(cj.Chao(), lossy)


@settings(max_examples=300, derandomize=True, deadline=None)
@given(
    st.lists(
        st.lists(
            st.sampled_from(
                [
                    "0",
                    "1",
                    "2",
                    "",
                    "ch",
                    "id",
                    "y1",
                    "y2",
                    "n",
                    "m",
                    "date",
                    "x",
                    "101",
                    "1/2/3",
                    '"',
                    "site",
                    "-1",
                ]
            ),
            min_size=1,
            max_size=4,
        ),
        max_size=5,
    )
)
def test_any_table_is_read_or_refused(tmp_path_factory, rows):
    (path := tmp_path_factory.getbasetemp() / "any.csv").write_text("\n".join(map(",".join, rows)))
    try:
        assert read_source(path, Choices()).account().startswith("Read")
    except cj.Error as problem:
        assert len(str(problem)) > len(str(path)) + 10


def field(name):
    return read_source(shared("field-data", name), Choices()).data


@pytest.mark.parametrize(
    ("name", "model", "expected", "options"),
    [
        (
            "cottontail.csv",
            cj.M0,
            [96.2588, 86.603, 114.707],
            {"interval": "log-normal", "level": MARK_LEVEL},
        ),
        ("edwardsandeberhardt.inp", cj.Mt, [95.078], {}),
        ("cottontail.csv", cj.Mb, [93.892], {}),
        ("cottontail.csv", cj.Jackknife, [143.874, 112.9, 200.8], {}),
        ("hare.csv", cj.M0, [74.702], {}),
        ("hare.csv", cj.Mt, [74.338], {}),
        ("hare.csv", cj.Mb, [79.058], {}),
        ("hare.csv", cj.Chao, [79.8], {}),
        ("deermice_vgam.csv", cj.M0, [38], {}),
        ("SunfishIN.csv", cj.Schnabel, [447.5], {}),
        ("SunfishIN.csv", cj.SchnabelModified, [430], {}),
        ("SunfishIN.csv", cj.Schumacher, [423, 300, 719], {"interval": "t"}),
        ("PikeNYPartial1.csv", cj.SchnabelModified, [128], {}),
        ("BluegillJL.csv", cj.Petersen, [1960], {}),
    ],
)
def test_published_estimates_of_the_field_data(name, model, expected, options):
    found = cj.fit(model(), field(name), model().methods[-1], **options).estimates["N"].values()
    for value, printed in zip(found, expected, strict=False):
        assert value == pytest.approx(
            printed, abs=0.6 * 10.0 ** -min(len(str(printed).partition(".")[2]), 3)
        )


def test_the_other_field_files():
    seen = {name: field(name).seen for name in ("HIV.csv", "simple_closed1.inp", "capsid.inp")}
    assert list(seen.values()) == [1896, 339, 1189]
    assert [part.seen for part in field("huggins.inp").parts] == [199, 195]
    assert np.shape(field("deermice_vgam.csv").patterns)[1] == 6
    with pytest.raises(cj.Error, match="holds more than 0 and 1"):
        field("nicholsmsoccupancy.inp")
