"""Each figure goes from a benchmark to a stored table, and from there to the manual."""

import pytest

from benchmarks import manual
from benchmarks.tables import STORED, print_table, read_tables, storing


@pytest.mark.parametrize("page", manual.PAGES, ids=lambda page: page.name)
def test_the_pages_agree_with_the_results(page):
    text = page.read_text(encoding="utf-8")
    assert manual.filled(text) == text, "run: python -m benchmarks.manual"


def test_each_stored_table_stands_once():
    marks = manual.MARKED.finditer((manual.ROOT / "docs" / "figures.md").read_text(encoding="utf-8"))
    stored = [(path.stem, title) for path in STORED.glob("*.json") for title in read_tables(path)]
    assert sorted((mark["topic"], mark["title"]) for mark in marks) == sorted(stored)


def test_a_printed_table_reaches_the_page(tmp_path):
    with storing(tmp_path / "topic.json", "quality"):
        print_table("Gain: dB", ["Method", "PSNR"], [["One", 30.126], ["Two", -0.001]])
    page = "Before\n<!-- table topic: Gain: dB -->\n| One | 99 |\n<!-- end -->\nAfter"
    assert "| Method | PSNR |\n|---|---|\n| One | 30.13 |\n| Two | 0.00 |\n" in manual.filled(page, tmp_path)
    assert "| 99 |" not in manual.filled(page, tmp_path)
    summary = manual.filled(page.replace("dB -->", "dB | Two -->"), tmp_path)
    assert summary.endswith("|---|---|\n| Two | 0.00 |\n\n<!-- end -->\nAfter")
    with pytest.raises(SystemExit, match="no table 'Loss: dB'"):
        manual.filled(page.replace("Gain", "Loss"), tmp_path)


def test_a_run_replaces_only_its_own_tables(tmp_path):
    def run(measure, value, titles, only=""):
        with storing(tmp_path / "topic.json", measure, only):
            for title in titles:
                print_table(title, ["Value"], [[value]])
        return {title: table["rows"][0]["Value"] for title, table in read_tables(tmp_path / "topic.json").items()}

    run("quality", 1, ["Grey", "Colour"])
    assert run("speed", 2, ["Time"]) == {"Grey": "1", "Colour": "1", "Time": "2"}
    assert run("quality", 3, ["Grey", "Colour"], only="Col") == {"Grey": "1", "Colour": "3", "Time": "2"}
    assert run("quality", 4, ["Grey"]) == {"Grey": "4", "Time": "2"}
