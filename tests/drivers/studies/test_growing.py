"""A stored study gains analyses, designs and a reference."""

import dataclasses
import json
import shutil

import pandas as pd
import pytest
from stored_studies import SMALL, STORED, contents

import crjax as cj
from crjax.drivers.studies import chunks

DESIGNS = {f"d[N={N}]": cj.Design(N, [0.3, 0.4]) for N in (100, 200, 300)}
FIRST = cj.Study({name: DESIGNS[name] for name in list(DESIGNS)[::2]}, {"old": cj.Chapman()}, 600)
LATER = {'new[kind="late"]': cj.Petersen(), "old": cj.Chapman()}


@pytest.fixture
def fitted(monkeypatch):
    """The data sets that are fitted, by design and analysis."""
    counts, summaries = {}, chunks.summaries

    def counting(batch, label, data):
        counts[batch.job.name, label] = counts.get((batch.job.name, label), 0) + batch.size
        return summaries(batch, label, data)

    monkeypatch.setattr(chunks, "summaries", counting)
    return counts


def ordered(results):
    frame = pd.DataFrame(results).sort_values(["design", "analysis", "replicate"])
    return frame.reset_index(drop=True).astype({"kind": "string"})


def test_only_what_is_new_is_computed_and_all_is_as_in_a_fresh_run(tmp_path, fitted):
    cj.run_study(FIRST, out=tmp_path, keep=True, chunk_size=512)
    fitted.clear()
    study = cj.Study(DESIGNS, LATER, 600)
    grown = cj.run_study(study, out=tmp_path, chunk_size=256)
    assert {key for key in fitted if key[1] == "old"} == {("d[N=200]", "old")}
    # One data set of each kind is a trial.
    assert sum(fitted.values()) == 4 * 600 + 3
    fresh = cj.run_study(study, keep=True)
    assert grown.rows == fresh.rows == cj.load_study(tmp_path).rows and grown.complete
    for results in (grown.results, pd.read_parquet(tmp_path / "replicates")):
        pd.testing.assert_frame_equal(ordered(results), ordered(fresh.results), check_dtype=False)


def test_a_reference_can_come_late_or_change(tmp_path):
    cj.run_study(FIRST, out=tmp_path)
    before = contents(tmp_path / "chunks")
    for reference in ("old", 'new[kind="late"]', None):
        study = cj.Study(FIRST.designs, LATER, 600, reference=reference)
        assert cj.run_study(study, out=tmp_path).rows == cj.run_study(study).rows
        assert reference != "old" or before.items() < contents(tmp_path / "chunks").items()


def test_a_change_or_a_loss_is_refused_and_a_faulty_addition_leaves_no_trace(tmp_path):
    cj.run_study(FIRST, out=tmp_path)
    before = contents(tmp_path)
    for changes, message in [
        ({"analyses": LATER | {"old": cj.Analysis(cj.Chapman(), level=0.9)}}, "old.level was 0.95"),
        ({"analyses": {"new": cj.Petersen()}}, "analyses.old was .* now not given"),
        ({"levels": [0.5]}, r"levels was not given and is now \[0.5\]"),
        ({"precision": {"bias": 1}}, "precision was not given"),
        ({"analyses": LATER | {"bad": lambda key, data: data.nwe}}, "AttributeError"),
    ]:
        with pytest.raises(cj.Error, match=message):
            cj.run_study(dataclasses.replace(FIRST, **changes), out=tmp_path)
    assert contents(tmp_path) == before


def test_a_study_of_your_own_function_gains_a_design_and_still_notices_an_edit(tmp_path):
    def study(designs, factor):
        own = lambda key, data: (factor * float(data.new.sum()), 0, 1000)
        return cj.Study(designs, {"own": own}, 20)

    cj.run_study(study(FIRST.designs, 2), out=tmp_path)
    with pytest.raises(cj.Error, match="has changed, in the analysis 'own'"):
        cj.run_study(study(DESIGNS, 3), out=tmp_path)
    assert (
        cj.run_study(study(DESIGNS, 2), out=tmp_path).rows == cj.run_study(study(DESIGNS, 2)).rows
    )


@pytest.mark.parametrize("version", [2, 3, 4])
def test_an_older_store_grows_though_its_own_method_was_revised(version, tmp_path, monkeypatch):
    folder = shutil.copytree(STORED / f"format-{version}", tmp_path / "study")
    (before,) = cj.load_study(folder).rows
    monkeypatch.setattr(cj.PollockOtto, "revisions", {"moments": 2})
    study = dataclasses.replace(SMALL, analyses=SMALL.analyses | {"new": cj.Schnabel()})
    old, new = cj.run_study(study, out=folder).rows
    assert old == before and new == cj.run_study(study).rows[1]
    assert ("median_bias" in old) == (version == 4) and cj.load_study(folder).rows == [old, new]
    assert json.loads((folder / "manifest.json").read_text())["crjax_format"] == 4
    with pytest.raises(cj.Error, match="revision 1 then and 2 now"):
        cj.run_study(dataclasses.replace(study, reference="removal"), out=folder)


def test_format_1_has_other_streams_and_so_cannot_grow(tmp_path):
    folder = shutil.copytree(STORED / "format-1", tmp_path / "study")
    before = contents(folder)
    with pytest.raises(cj.Error, match="version 1 of the random streams"):
        cj.run_study(dataclasses.replace(SMALL, analyses=SMALL.analyses | LATER), out=folder)
    assert contents(folder) == before
