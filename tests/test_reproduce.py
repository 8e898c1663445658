"""scripts/reproduce owns every measured table of the manual, and measures each once."""

import re
import sys

import pytest
from conftest import ROOT

from advssm_torch._support.statistics import Estimate

sys.path.append(str(ROOT / "scripts"))
from manual import cells, commands  # noqa: E402
from manual.commands import Command, Runs  # noqa: E402
from manual.tables import MARKED, Table, all_tables  # noqa: E402
from reproduce import reproduce  # noqa: E402

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOT_YET = []
MEASURED = re.compile(r"^\|.*(\d ± \d|\d%? (m )?\[[−\d][\d.,]*, [−\d]|\d× |\| [\d.,]+ (m|s|ms|GB) \|).*", re.MULTILINE)


def test_every_marker_has_a_table_and_every_table_a_marker():
    marked = [(found[1], page) for page in PAGES for found in MARKED.finditer(page.read_text(encoding="utf-8"))]
    assert sorted(marked) == sorted((table.name, table.page) for table in all_tables())
    assert len({name for name, _ in marked}) == len(marked)


@pytest.mark.parametrize("page", [page for page in PAGES if page.stem not in NOT_YET], ids=lambda page: page.name)
def test_measured_figures_stand_between_markers(page):
    text = page.read_text(encoding="utf-8")
    assert all(found[2].strip() for found in MARKED.finditer(text))
    assert not MEASURED.search(MARKED.sub("", text))


def test_each_folder_has_one_command():
    every = {each for table in all_tables() for command in table.commands for each in (command, *command.after)}
    assert len({command.name for command in every}) == len(every)


@pytest.fixture
def counting(tmp_path):
    """Makes a table of how often its command has been started. The command fails while the file `broken` exists."""
    script, page = tmp_path / "count.py", tmp_path / "page.md"
    script.write_text(
        "import pathlib, sys\nhere = pathlib.Path(__file__).parent\n"
        "with open(here / 'starts', 'a') as file: file.write('x')\n"
        "print(len((here / 'starts').read_text()))\nsys.exit((here / 'broken').exists())"
    )
    page.write_text("before\n<!-- table: starts -->\nold\n<!-- end -->\nafter\n")
    return lambda more="", **needs: Table(
        "starts", page, [Command("count", f"python -S {script} {more}", **needs)], lambda run: run.printed
    )


def shown(table):
    text = table.page.read_text()
    assert text.startswith("before\n") and text.endswith("\nafter\n")
    return MARKED.search(text)[2].split()[0]


def test_a_run_is_kept_until_other_code_is_to_measure_it_anew(counting, tmp_path, monkeypatch, capsys):
    table = counting()
    for anew in (False, False, True):
        assert not reproduce([table, table], Runs(tmp_path, anew=anew)) and shown(table) == "1"
    monkeypatch.setattr(commands, "_code", lambda _: "changed")
    reproduce([table], Runs(tmp_path))
    assert shown(table) == "1" and "measured by other code" in capsys.readouterr().out
    reproduce([table, table], Runs(tmp_path, anew=True))
    assert shown(table) == "2" and (tmp_path / "count.old1/printed.txt").read_text() == "1\n"


def test_neither_a_failed_run_nor_another_commands_reaches_the_page(counting, tmp_path):
    (tmp_path / "broken").touch()
    assert reproduce([counting()], Runs(tmp_path)) == ["starts"] and shown(counting()) == "old"
    (tmp_path / "broken").unlink()
    assert not reproduce([counting()], Runs(tmp_path)) and shown(counting()) == "2"
    assert reproduce([counting("other")], Runs(tmp_path)) == ["starts"] and shown(counting()) == "2"


def test_a_table_that_lacks_something_is_skipped_by_name(counting, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("ADVSSM_TEST_AGENTS", str(tmp_path))
    assert not reproduce([counting("$AGENTS/a.zip", packages=("no_such_peer",))], Runs(tmp_path))
    assert "starts: skipped, for lack of a.zip in ADVSSM_TEST_AGENTS, the package no_such" in capsys.readouterr().out
    assert not reproduce([counting()], Runs(tmp_path), measure=False) and not (tmp_path / "starts").exists()


def test_cells_round_by_their_interval_and_verdicts_follow_it():
    estimates = [Estimate(470.2, 460.1, 480.3), Estimate(-1.774, -2.254, -1.294), Estimate(-0.001, -0.3, 0.298)]
    assert [cells.plus_minus(each) for each in estimates] == ["470 ± 10", "−1.8 ± 0.5", "0.0 ± 0.3"]
    assert cells.percent(Estimate(0.576, 0.514, 0.636)) == "58% [51, 64]"
    assert [cells.holds(cells.above(each)) for each in estimates] == ["yes", "no", "not resolved"]
    assert cells.holds(informed=True, blind=cells.below(*estimates[:2])) == "informed: yes; blind: no"
