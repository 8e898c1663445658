"""What a run writes and prints reads back as it was meant."""

import json

import numpy as np
import pandas as pd
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from advssm_torch._support import files
from advssm_torch.runner.run import FORMAT_VERSION, Run, open_run
from advssm_torch.runner.sweep import gather, open_sweep
from advssm_torch.runner.terminal import table_lines


@pytest.mark.parametrize("long", [1, 100])
@pytest.mark.parametrize(
    "extra", [{}, {"quoted": ['a,"b"', "c", "d"]}, {"flag": [True, False, True]}, {"flag": [True, np.nan, False]}]
)
def test_a_table_reads_back_alike_by_either_writer(tmp_path, monkeypatch, long, extra):
    monkeypatch.setattr(files, "_LONG_TABLE", long)
    numbers = {"whole": [1.0, 2.0, 3.0], "real": [1e-300, np.nan, 0.1], "stamp": [1_700_000_000_508_456_789, 0, -1]}
    table = pd.DataFrame({"=text": ["@sum", "NA", "-3"], **numbers, **extra})
    table = table.astype({name: "string" for name in ("=text", "quoted") if name in table})
    files.write_table(tmp_path / "table.csv", table)
    starts = [line.split(",")[0] for line in (tmp_path / "table.csv").read_text().splitlines()]
    assert starts == ["'=text", "'@sum", "NA", "-3"]
    pd.testing.assert_frame_equal(files.read_table(tmp_path / "table.csv"), table)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    files.write_text(tmp_path / "kept", "old")
    with pytest.raises(KeyboardInterrupt), files.atomic(tmp_path / "kept") as temporary:
        temporary.write_text("new")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("status", ["finished", "interrupted"])
def test_a_run_keeps_what_it_was_told(tmp_path, status):
    run, table = Run(tmp_path, {}, {}), pd.DataFrame({"kind": list("aba"), "y": [1.0, 2.0, 3.0]})
    run.progress_folder.mkdir()
    run.save("summary", table[:1])
    run.save("summary", table)
    run.log_curves(table, ["y"], ["kind"])
    run.say("first", ["<b>"])
    run.say("second", ["two"])
    run.close(status)
    (record, tables), events = open_run(tmp_path), EventAccumulator(str(tmp_path)).Reload()
    assert (record["tables"], len(tables["summary"]), record["status"]) == (["summary"], 3, status)
    assert record["said"] == {"first": ["<b>"], "second": ["two"]}
    assert run.progress_folder.exists() == (status != "finished")
    assert [(event.step, event.value) for event in events.Scalars("y/a")] == [(0, 1), (1, 3)]
    assert events.Tensors("first/text_summary")[0].tensor_proto.string_val == [b"<pre>&lt;b&gt;</pre>"]
    run.note(format_version=FORMAT_VERSION + 1)
    with pytest.raises(ValueError, match="upgrade"):
        open_run(tmp_path)


def test_a_sweep_lists_its_jobs_in_order_with_what_differs_and_what_failed(tmp_path):
    for job in (10, 2):
        (tmp_path / f"{job}/.hydra").mkdir(parents=True)
        (tmp_path / f"{job}/.hydra/overrides.yaml").write_text(f"- seed=1\n- +size={job}\n")
    record = {"format_version": 1, "status": "finished", "tables": ["summary"]}
    (tmp_path / "2/run.json").write_text(json.dumps(record))
    (tmp_path / "2/summary.csv").write_text("size\n7\n")
    table = gather(open_sweep(tmp_path)).fillna(0).to_dict("list")
    assert table == {"job": ["2", "10"], "status": ["finished", "failed"], "size": ["2", "10"], "size_result": [7, 0]}


def test_a_wide_table_folds_under_its_labels_and_loses_nothing():
    lines = table_lines(pd.DataFrame({"name": ["a\x1bb"], **{f"column_{i:02}": [i + 0.25] for i in range(12)}}))
    rows = [line.split() for line in lines if line.startswith("a b")]
    assert max(map(len, lines)) <= 80
    assert [float(cell) for row in rows for cell in row[2:]] == [i + 0.25 for i in range(12)]
