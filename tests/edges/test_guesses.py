"""No column is dropped, no cell changed and no layout guessed in silence. A | ends a row."""

import json
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import crjax as cj
from crjax.edges.cli import main
from crjax.edges.reading import Choices, read_source

pytestmark = pytest.mark.quick

TALLY = "1,0,0,1510|0,1,0,420|0,0,1,95|1,1,0,160|1,0,1,88|0,1,1,34|1,1,1,14"
ANIMALS = "A,1,0,1,{}|B,0,1,1,{}|C,1,1,0,{}|D,0,0,1,{}"
CAPTURES = "A,1,{}|C,1,{}|B,2,{}|C,2,{}|A,3,{}|B,3,{}"
SECR = "wood 1 1 A1|wood 1 2 A2|wood 2 1 B1|wood 3 2 B2|wood 3 3 B2"


@pytest.fixture
def write(tmp_path):
    def write(text, name="data.csv"):
        (path := tmp_path / name).write_text(text.replace("|", "\n") + "\n", "utf-8")
        return path

    return write


@pytest.fixture
def read(write):
    def read(text, name="data.csv", needs=None, **choices):
        return read_source(write(text, name), Choices(**choices), needs)

    return read


def codes(result):
    return [one["code"] for one in result.warnings]


def opening(capsys, *arguments):
    main(list(map(str, arguments)))
    return capsys.readouterr().out.splitlines()[0]


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("id,t1,t2,t3,count|" + ANIMALS.format(3, 1, 5, 2) + "|E,0,0,1,4", "count"),
        ("ch,anzahl|101,2.470|011,490|110,1.120", "anzahl"),
        ("ch,sex,anzahl|101,m,24|101,f,49|110,m,11|110,f,8", "anzahl"),
        ("id,list1,list2,list3,treatment|" + ANIMALS.format(0, 1, 1, 0), "treatment"),
        ("id,year,t1,t2|A,2020,1,0|B,2020,1,1|C,2021,0,1", "year"),
        ("tag,occasion,valid|" + CAPTURES.format(1, 0, 1, 1, 0, 1), "valid"),
        ("tag,occasion,number|" + CAPTURES.format(1, 3, 1, 1, 2, 1), "number"),
        ("site,pass1,pass2,last|Ash,30,12,5|Elm,20,9,3", "last"),
        ("site,marked,caught,recaptured,gone|Ash,120,90,18,7", "gone"),
        ("day,caught,recaptured,stock|1,40,0,25|2,50,4,70|3,45,9,90", "stock"),
        ("times,animals,others|1,40,9|2,16,4|3,4,0", "others"),
    ],
)
def test_a_column_that_could_be_data_is_never_left_out_in_silence(read, text, column):
    (warning,) = read(text).warnings
    assert column in warning["because"]
    assert not read(text, ignore=column).warnings


@pytest.mark.parametrize(
    "text",
    [
        "id,t1,t2,t3,sex|" + ANIMALS.format(0, 1, 1, 0),
        "id,t1,t2,t3,count|" + ANIMALS.format(2, 2, 2, 1),
        "id,t1,t2,t3,wing|" + ANIMALS.format(67, 70, 71, 66),
        "id,t1,t2,t3,tarsus|" + ANIMALS.format(1.5, 2.25, 1.75, 2),
        "tag,occasion,x|" + CAPTURES.format(0, 3, 1, 0, 2, 1),
        "site,pass1,pass2,all|Ash,30,12,42|Elm,20,9,29",
        "site,pass1,pass2,elevation|Ash,30,12,840|Elm,20,9,1200",
        "day,caught,recaptured,so far|1,40,0,40|2,50,4,86|3,45,9,122",
    ],
)
def test_one_that_is_shown_to_be_something_else_raises_no_alarm(read, text):
    assert not read(text).warnings


@pytest.mark.parametrize("cell", ["2.470", "", "about 40", "#REF!"])
def test_a_fault_in_a_column_of_counts_is_refused_by_its_cell(read, cell):
    with pytest.raises(cj.Error, match="row 3, column count"):
        read(f"police,clinic,count|1,0,7|0,1,{cell}|1,1,3")


def test_doubts_and_guesses_reach_the_first_sentence(write, capsys):
    path = write("id,t1,t2,t3,count|" + ANIMALS.format(3, 1, 5, 2) + "|E,0,0,1,4")
    assert "column count was left out" in opening(capsys, "fit", path, "--model", "M0")
    assert "column count was left out" in opening(capsys, "contrast", path, path, "--model", "M0")
    with pytest.warns(UserWarning, match="Column count"):
        data = cj.read(path, quiet=True)
    assert "column count was left out" in repr(cj.fit(cj.M0(), data)).splitlines()[0]
    sites = write("site,pass1,pass2,last|Ash,30,12,5|Elm,20,9,3")
    assert "column last was left out" in opening(capsys, "fit", sites)
    lone = write("catch|30|12|5")
    assert "if the rows are removal catches" in opening(capsys, "fit", lone)
    assert "removal catches" not in opening(capsys, "fit", lone, "--model", "removal")


def test_numbers_alone_are_a_weak_sign_of_occasions(read):
    weak = read(f"c1,c2,c3,freq|{TALLY}")
    assert codes(weak) == ["layout_guessed"] and "--layout lists" in weak.guesses[0]["message"]
    assert read(f"in_1,in_2,in_3,n|{TALLY}").data.lists == ("in_1", "in_2", "in_3")
    assert read(f"c1,c2,c3,freq|{TALLY}", needs="lists").data.lists == ("c1", "c2", "c3")
    for settled in (
        read(f"night1,night2,night3,freq|{TALLY}"),
        read(f"c1,c2,c3,freq|{TALLY}", layout="histories"),
        read(f"c1,c2,c3,freq|{TALLY}", needs="recaptures"),
    ):
        assert not (settled.data.lists or settled.warnings or settled.guesses)


def test_a_register_without_ids_is_no_removal(read):
    times = [1, 2, 1, 1, 3, 1, 1, 2, 4, 1]
    short, long = ("captured|" + "|".join(map(str, times * n)) for n in (1, 4))
    with pytest.raises(cj.Error, match=r"--layout counts.*--times captured"):
        read(short)
    assert read(short, needs="times").data.seen == 10
    assert read(short, needs="new").data.occasions == 10
    assert read(long).data.seen == 40 and "each row is one person" in read(long).account()


def test_a_history_for_each_survey_is_not_one_capture(read):
    text = "id,survey,n1,n2|A,1,1,0|B,1,1,1|A,2,0,1|C,2,1,1"
    with pytest.raises(cj.Error, match=r"--by survey.*--layout events"):
        read(text)
    assert [part.seen for part in read(text, by="survey").data.values()] == [2, 2]


@pytest.mark.parametrize("error", ["#N/A", "#DIV/0!"])
def test_an_error_cell_is_named_and_the_other_sites_are_read(read, tmp_path, error):
    rows = [["site", "pass1", "pass2", "pass3"], ["Ash", 30, 12, error], ["Elm", 20, 9, 3]]
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(tmp_path / "data.xlsx")

    def cell(x):
        kind = f'"float" office:value="{x}"' if isinstance(x, int) else '"string"'
        kind += ' office:string-value="" calcext:value-type="error"' * (x == error)
        return f"<table:table-cell office:value-type={kind}><text:p>{x}</text:p></table:table-cell>"

    table = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
    with zipfile.ZipFile(tmp_path / "data.ods", "w") as ods:
        ods.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        ods.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        ods.writestr("content.xml", f'<table:table table:name="a">{table}</table:table>')
    for name in ("data.xlsx", "data.ods"):
        sites = cj.read(tmp_path / name, quiet=True)
        assert f"{error} in D2" in str(sites["Ash"]) and sites["Elm"].seen == 32
    for text in (f"catch|30|12|{error}", f"day,caught,recaps,dead|1,9,0,1|2,8,2,{error}"):
        with pytest.raises(cj.Error, match="the spreadsheet's error"):
            read(text)
    assert read(f"day,caught,recaps|1,9,{error}|2,8,2").data.seen == 15


def test_the_warnings_of_openpyxl_are_not_passed_on(tmp_path):
    book = openpyxl.Workbook()
    for row in [["day", "catch", "note"], [1, 30, 1e10], [2, 12]]:
        book.active.append(row)
    book.active["C2"].number_format = "yyyy-mm-dd"
    book.save(tmp_path / "data.xlsx")
    with pytest.warns(UserWarning, match="marked as a date"):
        openpyxl.load_workbook(tmp_path / "data.xlsx")
    with warnings.catch_warnings(action="error"):
        assert cj.read(tmp_path / "data.xlsx", quiet=True).seen == 42


@pytest.mark.parametrize(
    ("text", "seen"),
    [
        ('"day" "catch"|"4" 1 131|"5" 2 69|"7" 3 40', 240),
        ('"occasion" "caught" "recaptured"|"a" 1 40 0|"b" 2 50 4', 86),
        ('"site" "pass1" "pass2"|"3" "Ash" 30 12|"7" "Elm" 20 9', 71),
        ('"V1" "V2" "V3"|"Ash" 30 12 5|"Elm" 20 9 3', 79),
        ('"trout" "dace"|"pass1" 30 20|"pass2" 12 9', 71),
        ('"marked" "caught" "recaptured"|"1" 120 90 18', 192),
        ('"catch"|"1" 30|"2" 12|"3" 5', 47),
        ('"x"|"1" 30|"2" 12|"3" 5', 47),
        ("Marked in first sample,Caught in second sample,Marked in second sample|120,90,18", 192),
        ("fish with marks,fish examined,fish marked|18,90,120", 192),
        ("first sample,second sample,both samples|120,90,18", 192),
        ("hospital only,police only,on both lists|120,90,18", 228),
    ],
)
def test_row_names_over_counts_and_headings_in_plain_words(read, text, seen):
    reading = read(text)
    assert reading.to_dict()["seen"] == seen and not reading.warnings


def test_three_counts_that_say_nothing_need_an_option(read):
    text = "alpha,beta,gamma|120,90,18"
    with pytest.raises(cj.Error, match=r"--layout samples.*--layout sites"):
        read(text)
    assert [read(text, layout=one).data.seen for one in ("samples", "sites")] == [192, 228]


def test_an_impossible_row_fails_alone(read):
    lakes = read("lake,mark,catch,recap|Ash,84,61,27|Elm,17,12,21|Oak,45,30,9").data
    assert "row 3" in str(lakes["Elm"]) and (lakes["Ash"].seen, lakes["Oak"].seen) == (118, 66)


@pytest.mark.parametrize("occasions", [None, 5])
def test_a_history_is_never_changed(read, occasions):
    for text, name in [
        ("101.0 2;|11011 1;", "a.inp"),
        ("101.0 2;|110.0 1;", "a.inp"),
        ("ch|101.0|01101", "a.csv"),
    ]:
        with pytest.raises(cj.Error, match=r"'101\.0' holds more than 0 and 1"):
            read(text, name, occasions=occasions)
    assert read("ch|101.0|11.0", occasions=3).data.patterns.tolist() == [[0, 1, 1], [1, 0, 1]]
    with pytest.raises(cj.Error, match="a digit is missing"):
        read("ch|0101|110|1100")
    assert codes(read("ch|0101|110|1100", occasions=4)) == ["history_padded"]


def test_a_comment_in_a_MARK_file_decides_nothing_alone(read):
    two_groups, with_a_covariate = "110 3 2;|011 2 0;|101 0 1;", "110 1 23;|011 1 20;|101 1 21;"
    for comment, records in [
        ("group 1 male group 2 female", two_groups),
        ("1 group of traps was lost", two_groups),
        ("2 groups of traps", with_a_covariate),
    ]:
        with pytest.raises(cj.Error, match="--groups"):
            read(f"/* {comment} */|{records}", "a.inp")
    agreed = read(f"/* spring recoveries, 2 groups */|{two_groups}", "a.inp")
    assert agreed.data.seen == 8 and "as a comment says" in agreed.guesses[0]["message"]
    labelled = read(f"glabel(1)=Males;|GLABEL (2) = Old females;|{two_groups}", "a.inp")
    assert labelled.data.names == ("Males", "Old females")


@pytest.mark.parametrize(
    ("text", "occasions"),
    [
        (SECR, 3),
        (SECR.replace(" ", ","), 3),
        (f"# Our mice, 2024|{SECR}", 3),
        (f"{SECR}|# wood 9 4 A1|wood 3 1 B1 # released 2 hours late", 3),
        (f"# Session ID Occasion Detector|{SECR}|#wood 9 4 A1", 3),
        (f"# Session ID Occasion Detector|{SECR}|wood NONE 7 0", 7),
    ],
)
def test_the_files_of_secr(read, text, occasions):
    reading = read(text, "capt.txt")
    assert (reading.data.seen, reading.data.occasions, reading.warnings) == (3, occasions, [])


def test_a_session_of_secr_without_captures_fails_alone_and_a_tag_may_start_with_a_hash(read):
    sessions = read(f"# Session ID Occasion Detector|{SECR}|heath NONE 3 0", "capt.txt").data
    assert sessions["wood"].seen == 3 and "no animal" in str(sessions["heath"])
    assert read("tag,occasion|#1,1|B,1|#1,2|C,2|#A,2").data.seen == 4


def test_odd_values_of_a_covariate_are_named_with_their_rows(read):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"ch": rng.choice(["11", "10", "01"], 40), "mass": rng.normal(20, 3, 40)})
    table = table.assign(skewed=rng.exponential(size=40), sex=["m", "f"] * 20)
    assert not read(table.to_csv(index=False), covariates="mass,skewed,sex").warnings
    table.loc[[6, 30], "mass"], table.loc[9, "skewed"], table.loc[11, "sex"] = 999, -99, "w"
    found = read(table.to_csv(index=False), covariates="mass,skewed,sex").warnings
    for part, one in zip(
        ["mass = 999 (row 8)", "-99 (row 11)", "sex = w (row 13)"], found, strict=True
    ):
        assert part in one["because"]


def test_the_read_command_and_parquet(tmp_path, capsys):
    frame = pd.DataFrame({"id": list("ABCD"), "night1": [1, 0, 1, 1], "night2": [0, 1, 1, 0]})
    frame.assign(mass=pd.array([20, None, 22, 19])).to_parquet(path := tmp_path / "mice.parquet")
    main(["read", str(path), "--json"])
    found = json.loads(capsys.readouterr().out)
    assert [one["read_as"][:10] for one in found["columns"]] == [
        "left out: ",
        "occasion 1",
        "occasion 2",
        "left out: ",
    ]
    assert [(row["history"], row["animals"]) for row in found["histories"]] == [
        ("11", 1),
        ("10", 2),
        ("01", 1),
    ]
    assert [row["new"] for row in found["counts"]] == [3, 1]
    main(["read", str(path)])
    assert "The first histories" in capsys.readouterr().out
    path.write_bytes(path.read_bytes()[:-9] + b"PAR1")
    with pytest.raises(cj.Error, match="cannot read it as Parquet"):
        cj.read(path)
