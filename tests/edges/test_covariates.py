"""Covariates from each layout that has them, and one list. A | ends a row."""

import json

import numpy as np
import pandas as pd
import pytest

import crjax as cj
from crjax.drivers.common.data import pooled
from crjax.edges.cli import main
from crjax.edges.reading import Choices, read_source


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "nights.csv").write_text("night,rain\n1,4\n2,0\n3,7\n")
    (tmp_path / "days.csv").write_text("date,rain\n2024-05-01,4\n2024-05-03,7\n2024-05-02,0\n")

    def read(text, **choices):
        path = tmp_path / ("data.inp" if text.endswith(";") else "data.csv")
        path.write_text(text.replace("|", "\n") + "\n", "utf-8")
        return pooled(read_source(path, Choices(**choices)).data)

    return read


def animals(data):
    rows = data.times if isinstance(data, cj.OneList) else data.patterns @ [100, 10, 1]
    columns = data.covariates.to_dict().values() if data.covariates else ()
    each = zip(rows, *columns, strict=True)
    return sorted(
        row for row, count in zip(each, data.frequencies, strict=True) for _ in range(int(count))
    )


THREE = [(1, "m", 9.5), (101, "f", 12), (110, "m", 14)]
CODED = [(1, 1, 9.5), (101, 0, 12), (110, 1, 14)]
WIDE = "id,y1,y2,y3,sex,weight|A,1,0,1,f,12|B,1,1,0,m,14|C,0,0,1,M,9.5"
EVENTS = "tag,night,sex,weight,rain|A,1,f,12,4|B,1,m,14,4|B,2,,14,0|A,3,F,,7|C,3,m,9.5,"
BOTH = {"covariates": "sex,weight"}


@pytest.mark.quick
@pytest.mark.parametrize(
    ("text", "choices", "expected"),
    [
        (WIDE + "|D,0,0,0,,", BOTH, THREE),
        ("ch;Sex;weight (g)|101;f;12|110;m;14|001;m;9,5", {"covariates": ["sex", "weight"]}, THREE),
        (
            "fat,one,two,three,weight|0,1,0,1,12|1,1,1,0,14|1,0,0,1,9.5",
            {"covariates": "fat,weight"},
            CODED,
        ),
        (EVENTS, BOTH, THREE),
        (EVENTS.replace(",F,,", ",F,13,"), {"covariates": "sex,weight:first"}, THREE),
        ("ch,stratum,weight|101,f,12|110,m,14|001,m,9.5", {"covariates": "stratum,weight"}, THREE),
        (
            "ch,sex,stratum,weight|101,f,a,12|110,m,a,14|001,m,b,9.5",
            BOTH,
            THREE,
        ),
        ("101 1 0 12;|110 1 1 14;|001 1 1 9.5;", BOTH, CODED),
        ("101 1 7 0 12;|110 1 7 1 14;|001 1 7 1 9.5;", {"covariates": "2,3", "groups": 1}, CODED),
        (
            "101 1 0 12;|110 0 1 14;|001 0 1 9.5;",
            {"covariates": "group,weight"},
            [(1, "2", 9.5), (101, "1", 12), (110, "2", 14)],
        ),
        (
            "pass,length|1,90|1,80|2,70|3,75",
            {"covariates": "length"},
            [(1, 75), (10, 70), (100, 80), (100, 90)],
        ),
        (
            "times,n,site|1,2,3|2,1,5",
            {"covariates": "site:category", "occasions": 3},
            [(100, "3"), (100, "3"), (110, "5")],
        ),
        (
            "person,count,age|a,1,30|b,3,22|c,1,30",
            {"covariates": "age"},
            [(1, 30), (1, 30), (3, 22)],
        ),
        ("sex,f1,f2|f,2,1|m,1,0", {"covariates": "sex"}, [(1, "f"), (1, "f"), (1, "m"), (2, "f")]),
        *(
            (f"{header}|1,4|2,1|3,2", {}, [(1,)] * 4 + [(2,), (3,), (3,)])
            for header in ("count,frequency", "frequency,count", "count,freq", "count,n", "x,f")
        ),
        ("freq,count|9,1|1,2", {}, [(1,)] * 9 + [(2,)]),
        ("freq,count|2,1|1,3", {"frequency": "freq"}, [(1,), (1,), (3,)]),
        ("id,arrests,cases,male,urban|a,1,5,0,1|b,2,7,1,0", {}, [(1,), (2,)]),
        ("id,x,count,age|a,7,1,30|b,9,2,22", {"covariates": "age"}, [(1, 30), (2, 22)]),
        ("arrests,people|1,2|3,1", {}, [(1,), (1,), (3,)]),
        ("id,stops|a,1|b,3|c,1", {"times": "stops"}, [(1,), (1,), (3,)]),
        (
            "id,count|" + "|".join(f"p{i},{1 + i // 7}" for i in range(9)),
            {},
            [(1,)] * 7 + [(2,)] * 2,
        ),
    ],
)
def test_each_layout_gives_each_animal_its_own(read, text, choices, expected):
    assert animals(read(text, **choices)) == expected


@pytest.mark.quick
@pytest.mark.parametrize(
    ("text", "given"),
    [
        (WIDE, "rain=4,0,7"),
        (WIDE, "nights.csv"),
        (WIDE, pd.DataFrame({"rain": [4, 0, 7]})),
        ("y1,y2,y3,rain1,rain2,rain3|1,0,1,4,0,7|1,1,0,4,0,7", "rain"),
        (EVENTS, "rain"),
        (WIDE, {"rain": np.array([4, 0, 7])}),
        ("101 1;|110 2;", "rain=4,0,7"),
    ],
)
def test_covariates_of_the_occasions_come_in_several_ways(read, text, given):
    (found,) = read(text, occasion_covariates=given).occasion_covariates.to_dict().items()
    assert (found[0], found[1].tolist()) == ("rain", [4, 0, 7])


@pytest.mark.quick
@pytest.mark.parametrize(
    ("text", "choices", "message"),
    [
        (WIDE.replace("14", "NA"), BOTH, "row 3, column weight: the covariate is missing"),
        (WIDE.replace("14", "14g"), BOTH, "row 3, column weight: '14g' is no number"),
        (EVENTS.replace("C,3,m", "C,3,"), BOTH, "row 6, column sex: the covariate is missing"),
        (EVENTS.replace(",F,", ",m,"), BOTH, "row 5, column sex: .* changes within the animal A"),
        ("y1,y2,mass1,mass2|1,0,4,5|1,1,6,7", {"covariates": "mass"}, "changes within an animal"),
        (WIDE, {"covariates": "wieght"}, "Did you mean 'weight'"),
        (WIDE, {"occasion_covariates": "rain=4,0"}, "2 values, but there are 3 occasions"),
        (WIDE, {"occasion_covariates": "weight"}, "not each occasion"),
        (EVENTS.replace("14,4", "14,5"), {"occasion_covariates": "rain"}, "row 3.*same occasion"),
        (EVENTS.replace("14,0", "14,"), {"occasion_covariates": "rain"}, "occasion 2: .* missing"),
        (WIDE.replace(",m,", ",?,"), BOTH, "row 3, column sex: the covariate is missing"),
        ("ch,w|" + "|".join(f"11,{i} g" for i in range(9)), {"covariates": "w"}, "no plain number"),
        (WIDE, {"occasion_covariates": np.arange(3)}, "by name"),
        (WIDE, {"occasion_covariates": {"rain": 3}}, "1 values, but there are 3"),
        (WIDE, {"occasion_covariates": "days.csv"}, "row 4, column date: .* out of order"),
        ("101 1 0 12;|110 1 1 14;", {"covariates": "weight"}, "--groups"),
        ("count,frequency|1,2|3,1", {}, "say which with --times"),
        ("id,arrests,visits|a,1,2|b,3,1", {}, "say which with --times"),
        ("arrests,offenders|1,90|2,31|3,8", {}, "--frequency offenders"),
        ("101 1 0.5 12;|110 1 1 14;", {"covariates": "weight"}, "Name all of them"),
        ("caught,recaptured,size|9,0,1|8,3,2", {"covariates": "size"}, "a row for each animal"),
    ],
)
def test_bad_covariates_name_their_place(read, text, choices, message):
    with pytest.raises(cj.Error, match=message):
        read(text, **choices)


@pytest.mark.quick
def test_levels_and_the_order_of_occasions_are_kept(read):
    data = read(
        "y1,y2,y3,rain1,rain2,rain3|1,0,1,4,0,7|1,1,0,4,0,7",
        occasions="y3,y1,y2",
        occasion_covariates=["rain", "observer:category=2,1,2"],
    )
    found = {name: list(x) for name, x in data.occasion_covariates.to_dict().items()}
    assert found == {"rain": [7, 4, 0], "observer": ["2", "1", "2"]}
    frame = pd.DataFrame({"ch": ["11", "10", "01"], "site": pd.Categorical([3, 5, 9])})
    frame["kind"] = ["b", "C", "a"]
    data = cj.read(frame, covariates=frame.columns[1:], quiet=True)
    assert data.covariates.levels == (("3", "5", "9"), ("a", "b", "C"))


@pytest.mark.quick
def test_small_catches_are_no_list(read):
    catches = [5, 4, 3, 2, 2, 1, 1, 1, 1]
    rows = "|".join(f"{i},{catch}" for i, catch in enumerate(catches, 1))
    assert read(f"id,catch|{rows}").new.tolist() == catches


def test_the_command_keeps_names_as_text_and_warns_of_covariates_unused(tmp_path, capsys):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.integers(0, 2, (40, 3)), columns=["y1", "y2", "y3"]).assign(y3=1)
    table = table.sample(frac=1, axis=0, random_state=0).assign(**{"<b>$a_$": ["=1", "$x^$"] * 20})
    table.to_csv(path := tmp_path / "mice.csv", index=False)
    command = ["fit", str(path), "--covariates", "<b>$a_$", "--json", "--model"]
    main([*command, "huggins", "--report", str(page := tmp_path / "page.html")])
    assert "N[<b>$a_$==1]" in json.loads(capsys.readouterr().out)["estimates"]
    assert "&lt;b&gt;$a_$" in page.read_text() and "<b>$" not in page.read_text()
    main([*command, "chao"])
    assert "covariates_unused" in [
        one["code"] for one in json.loads(capsys.readouterr().out)["warnings"]
    ]
