"""Each kind of table, in other spellings than those of cases.toml. A | ends a row."""

import zipfile

import numpy as np
import pandas as pd
import pytest

import crjax as cj
from crjax.drivers.common.data import host_counts
from crjax.edges.reading import Choices, read_source

pytestmark = pytest.mark.quick

# Four animals, with the histories 101, 011, 110 and 001.
FOUR = [2, 1, 1], [0, 1, 2]
CAPTURES = [("A", 0), ("C", 0), ("B", 1), ("C", 1), ("A", 2), ("B", 2), ("D", 2)]


def events(header, times, tags="ABCD", more=""):
    return "|".join([header, *(f"{tags['ABCD'.index(a)]},{times[j]}{more}" for a, j in CAPTURES)])


@pytest.fixture
def read(tmp_path):
    def read(text, name="data.csv", **choices):
        (path := tmp_path / name).write_text(text.replace("|", "\n") + "\n", "utf-8")
        return read_source(path, Choices(**choices))

    return read


def counted(data):
    if isinstance(data, dict):
        return {label: counted(one) for label, one in data.items()}
    counts = host_counts(data)
    if counts.recaptured is None:
        return counts.new.tolist()
    return counts.new.tolist(), counts.recaptured.tolist()


LAKES = {"Ash": ([120, 72], [0, 18]), "Elm": ([130, 50], [0, 10])}
SPARSE = {"a": [1, 1, 0], "b": [1, 0, 0]}
SPECIES = {"trout": [30, 12, 5], "dace": [20, 9, 3]}
NIGHTS = "A,2024-05-01,21:00|C,2024-05-02,05:10|B,2024-05-02,22:00|C,2024-05-03,04:00|"
NIGHTS += "A,2024-05-03,11:30 PM|B,2024-05-04,01:00|D,2024-05-04,06:00"
READ = [
    ("Pond,No. marked,Total caught,Recaps|Ash,120,90,18|Elm,130,60,10", {}, LAKES, []),
    ("Gewässer;n1;n2;m2|Ash;120;90;18|Elm;130;60;10", {}, LAKES, []),
    ("lake,date,M,C,R|Ash,2024-05-01,120,90,18|Elm,2024-05-09,130,60,10", {}, LAKES, []),
    ("M,n,m|120,90,18", {}, LAKES["Ash"], []),
    ("first,second,both|120,90,18", {}, LAKES["Ash"], []),
    ("day,unmarked,marked|1,2,0|2,1,1|3,1,2", {}, FOUR, []),
    ("day,caught,recaptured,marked|1,2,0,2|2,2,1,1|3,3,2,1", {}, FOUR, []),
    ("reach,p1,p2,p3|a,1,1,0|b,1,0,0", {}, SPARSE, []),
    ("Station,Run 1,Run 2,Run 3|a,1,1,0|b,1,0,0", {}, SPARSE, []),
    ("run,trout,dace|1,30,20|2,12,9|3,5,3", {}, SPECIES, []),
    ("species,pass,n|trout,1,30|trout,2,12|trout,3,5|dace,1,20|dace,2,9|dace,3,3", {}, SPECIES, []),
    (
        "site,year,pass,catch|a,2020,1,9|a,2020,2,4|a,2021,1,7|a,2021,2,1",
        {"by": "site,year"},
        {"a / 2020": [9, 4], "a / 2021": [7, 1]},
        [],
    ),
    ("pass,species|1,eel|1,eel|1,dace|2,eel|3,dace", {}, {"eel": [2, 1, 0], "dace": [1, 0, 1]}, []),
    ("fish_no,pass,length_mm|1,1,90|2,1,88|3,2,70|4,1,60|5,3,99", {}, [3, 1, 1], []),
    ("day,Recap?|1,N|1,N|2,N|2,Y|3,Y|3,Y|3,N", {}, FOUR, []),
    ("caught\trecaptured|1\t2\t0|2\t2\t1|3\t3\t2", {}, FOUR, []),
    ('"id" "y1" "y2" "y3"|"1" "A" 1 0 1|"2" "B" 0 1 1|"3" "C" 1 1 0|"4" "D" 0 0 1', {}, FOUR, []),
    (events("tag,julian day", [152, 159, 166]), {}, FOUR, []),
    (events("tag,day", [1, 2, 5]), {}, FOUR, ["gap"]),
    (events("tag,year", [2019, 2020, 2021]), {}, FOUR, ["long_gap"]),
    (events("tag,month,day", ["5,30", "5,31", "6,1"]), {}, FOUR, []),
    (events("tag,date", ["2023-04", "2023-05", "2023-06"]), {}, FOUR, []),
    (events("tag,date", ["Nov-22", "Dec-22", "Jan-23"]), {"dates": "my"}, FOUR, []),
    (events("tag,date", ["29/04/24", "30/04/24", "13/05/24"]), {}, FOUR, []),
    ("tag,date,time|" + NIGHTS, {}, FOUR, []),
    (events("tag,date", ["2024-05-01 8:00", "2024-05-02 17:00", "2024-05-03 7:00"]), {}, FOUR, []),
    (events("cat,stamp", ["2024:05:01 08:00:00", "2024:05:04 00:10:00", "2024:05:09 23:00:00"]),
     {"animal": "cat", "occasion": "stamp", "period": "3d"}, FOUR, []),
    (events("tag,occasion", "123") + "|-1,1|NA,2|,3", {}, FOUR, ["untagged"]),
    (events("tag,occasion", "123", "0123"), {}, FOUR, ["tag_zero"]),
    (events("tag,occasion", "123", "5678").replace("5,3", "05,3"), {}, FOUR, ["similar_names"]),
    ("tag,occasion,new tag|A,1,Z|C,1,|B,2,|C,2,|Z,3,|B,3,|D,3,", {}, FOUR, []),
    (events("tag,occasion,notes", "123", more=",") + "found dead", {}, FOUR, ["losses_left_out"]),
    ("|".join(f"s1 {a} {j + 1} T{j}" for a, j in CAPTURES), {}, FOUR, []),
    ("id,May,June,July|A,Y,N,Y|B,N,Y,Y|C,Y,Y,N|D,N,N,Y", {}, FOUR, ["occasions_guessed"]),
    ("id,s1,s2,s3|A,1,,1|B,,1,1|C,1,1,|D,,,1", {}, FOUR, []),
    ("X101,X011,X110,X001|1,1,1,1", {}, FOUR, []),
    (
        "id,p1s1,p1s2,p2s1,p2s2|A,1,1,0,0|B,0,1,1,0|C,0,0,1,1",
        {},
        {"primary period 1": ([1, 1], [0, 1]), "primary period 2": ([2, 0], [0, 1])},
        [],
    ),
    (
        "tag,year,night|A,2020,1|A,2020,2|B,2020,2|A,2021,1|C,2021,2",
        {},
        {"2020": ([1, 1], [0, 1]), "2021": ([1, 1], [0, 0])},
        [],
    ),
    ("caught,recaptured,beringt|2,0,2|2,1,1|3,2,0", {}, FOUR, ["unused_column"]),
    ("tag,occasion,tag2|A,1,red|C,1,red|B,2,|C,2,|A,3,|B,3,|D,3,", {}, FOUR, ["unused_column"]),
    ("29/6,30/6,1/7|1,0,1|0,1,1|1,1,0|0,0,1", {}, FOUR, []),
    ("6/29,6/30,7/1|1,0,1|0,1,1|1,1,0|0,0,1", {}, FOUR, []),
    ("run1,run2,run3|1,0,1|0,1,1|1,1,0|0,0,1", {}, FOUR, []),
    (events("tag,occasion,status", "123", more=",tag retained"), {}, FOUR, []),
    (events("tag,occasion,fate", "123", more=",1") + "|D,3,2", {}, FOUR, ["losses_left_out"]),
    ("tag,occasion|0412,1|0413,1|412,2|414,2", {}, ([2, 1], [0, 1]), ["similar_names"]),
    (events("tag,occasion", "123", "5678") + "|X,1|X,1|?,2", {}, FOUR, ["untagged"]),
    (events("tag,date", ["29062023", "30062023", "01072023"]), {}, FOUR, []),
    ("tag,date,time|" + NIGHTS.replace("11:30 PM", "23:30").replace(":", ""), {}, FOUR, []),
    (events("tag,day,session", ["1,am", "2,pm", "3,am"]), {}, FOUR, []),
    ("day,catch,effort,cum_effort|1,30,6,6|2,12,3,9", {}, [30, 12], []),
    ("pass,trout,voltage|1,30,300|2,12,300", {}, [30, 12], []),
    ("site,pass1,pass2,marked in pass 2|a,120,90,18", {}, {"a": [120, 90]}, ["unused_column"]),
    ("caught,recaptured|30,0,1|25,15,2|22,9,1", {}, ([30, 10, 13], [0, 15, 9]), ["unused_column"]),
]  # fmt: skip


@pytest.mark.parametrize(("text", "choices", "expected", "codes"), READ, ids=range(len(READ)))
def test_it_is_read_with_just_these_warnings(read, text, choices, expected, codes):
    reading = read(text, **choices)
    assert counted(reading.data) == expected
    assert [warning["code"] for warning in reading.warnings] == codes


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("M,C,R|120,90,18|60,50,9|300,40,5", "--layout counts.*--layout samples"),
        ("pass1,pass2,pass3|1,0,0|1,1,0|0,1,0", "--layout histories.*--layout sites"),
        ("site,y1,y2|a,1,0|b,1,1", "--layout histories.*--layout sites"),
        ("Tier,day|a,1|b,1|a,2", "--animal"),
        ("length,clipped,recap|90,1,0|80,0,1|70,0,0", "batch marks"),
        ("day,caught|1,40,0|2,50,4|3,45,7", "one name fewer"),
        ("tag,occasion,pond|1,1,a|1,1,b|2,2,a|1,2,a", "--by pond"),
        ("tag,occasion,fate|A,1,dead|A,2,released", "caught later"),
        (events("tag,week", [51, 52, 1]), "new year"),
        ("1.1E+3,0110,1011,0001|3,3,3,3", "header holds histories"),
        ("/* recovery matrix group=1 */|7 4 1;|8 5;|10;|99 88 153;", "dead-recovery"),
        ("100100 9;|110000 4;|100000 30;|001000 20;|001001 3;|000010 9;", "dead-recovery"),
    ],
)
def test_it_is_refused_with_the_way_out(read, text, message):
    with pytest.raises(cj.Error, match=message):
        read(text)


def test_unmarked_animals_that_went_back_serve_only_the_marked_share(read):
    data = read("day,caught,recaps,number tagged|1,40,0,20|2,50,14,20|3,45,27,0").data
    assert host_counts(data).at_large.tolist() == [0, 20, 40]
    fit = cj.fit(cj.Schnabel(), data)
    assert (
        fit.estimates["N"]["estimate"] == pytest.approx((50 * 20 + 45 * 40) / 41)
        and data.seen == 94
    )
    with pytest.raises(cj.Error, match="counted twice"):
        cj.fit(cj.Mt(), data)


def test_lists_have_no_order_unless_one_is_given(read):
    text = "police,hospital,ngo,n|1,0,0,14|0,1,0,11|0,0,1,9|1,1,0,5|0,1,1,4|1,0,1,3"
    lists, ordered = read(text).data, read(text, occasions="ngo,police,hospital").data
    assert lists.lists == ("police", "hospital", "ngo") and not ordered.lists
    assert read("y1,y2|1,0|1,1", layout="lists").data.lists == ("y1", "y2")
    labels = cj.Averaged().capabilities.importance.components
    assert len(labels(lists)) == 6 and not any("b" in label for label in labels(lists))
    found = cj.compare(lists, cj.Selection(models=[cj.M0, cj.Mb]))
    assert list(found.fits) == ["M0"] and "order" in found.failed["Mb"]


def test_frequencies_serve_the_models_that_need_no_more(read):
    rabbits = cj.read("cottontails")
    f = np.bincount(rabbits.patterns.sum(1).astype(int), rabbits.frequencies)[1:].astype(int)
    header = ",".join(f"f{k + 1}" for k in range(len(f)))
    data = read(f"{header}|{','.join(map(str, f))}", occasions="5").data
    for model in (cj.M0(), cj.Jackknife()):
        ours, whole = cj.fit(model, data), cj.fit(model, rabbits)
        assert ours.estimates["N"] == pytest.approx(whole.estimates["N"])
        assert ours.warnings == whole.warnings
    with pytest.raises(cj.Error, match="on which occasions"):
        cj.fit(cj.Mt(), data)


def test_an_ods_workbook_and_frames_with_several_levels(tmp_path):
    def cell(x):
        value = f'"float" office:value="{x}"' if isinstance(x, int) else '"string"'
        return (
            f"<table:table-cell office:value-type={value}><text:p>{x}</text:p></table:table-cell>"
        )

    rows = [["new", "recaptured"], *zip(*FOUR, strict=True)]
    table = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
    with zipfile.ZipFile(tmp_path / "data.ods", "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        book.writestr(
            "content.xml",
            f'<office:body><table:table table:name="a">{table}</table:table></office:body>',
        )
    assert counted(cj.read(tmp_path / "data.ods")) == FOUR

    long = pd.DataFrame(
        [(name, j + 1, n) for name, row in SPECIES.items() for j, n in enumerate(row)],
        columns=["species", "pass", "catch"],
    ).assign(site="a")
    indexed = long.set_index(["site", "species", "pass"])
    for source in (indexed, indexed["catch"], indexed.unstack("pass"), indexed.unstack("species")):
        found = counted(cj.read(source))
        assert {label.split(" / ")[-1]: counts for label, counts in found.items()} == SPECIES


def test_a_tag_joins_animals_across_two_columns_of_other_tags(tmp_path):
    rows = ["tag,occasion,old_tag,second_tag", "A,1,X,", "B,2,,X", "C,1,,", "C,2,,", "D,2,,"]
    (path := tmp_path / "tags.csv").write_text("\n".join(rows))
    assert cj.read(path).seen == 3


@pytest.mark.parametrize(
    ("name", "cell", "codes"),
    [("count", "", ["unused_column"]), ("found", "#REF!", ["unused_column"]), ("found", "", [])],
)
def test_a_column_whose_counts_a_spreadsheet_lost_is_doubted(read, name, cell, codes):
    rows = (f"{lists},{cell}" for lists in ("1,0,1", "0,1,1", "1,1,0", "0,0,1"))
    reading = read("|".join([f"gp,police,clinic,{name}", *rows]), layout="lists")
    assert counted(reading.data) == FOUR
    assert [warning["code"] for warning in reading.warnings] == codes
