"""Fill the marked tables of the README and the manual from the stored results.

A table lies between `<!-- table TOPIC: TITLE -->` and `<!-- end -->`. A summary such as the README's names its rows,
as in `<!-- table TOPIC: TITLE | FIRST CELL | FIRST CELL -->`, and gets no caption.
"""

import argparse
import re
from pathlib import Path

from benchmarks.tables import STORED, Table, markdown_header, markdown_row, read_tables

ROOT = Path(__file__).parents[1]
PAGES = (ROOT / "README.md", ROOT / "docs" / "figures.md")
MARKED = re.compile(r"(<!-- table (?P<topic>\w+): (?P<title>.+?)(?: \| (?P<rows>.+?))? -->)(?s:.*?)<!-- end -->")


def filled(text: str, folder: Path = STORED) -> str:
    def fill(marked: re.Match[str]) -> str:
        topic, title = marked["topic"], marked["title"]
        tables = read_tables(folder / f"{topic}.json")
        if title not in tables:
            raise SystemExit(f"the topic {topic} has stored no table {title!r}, only {list(tables)}")
        rows = tables[title]["rows"]
        if marked["rows"]:
            by_name = {next(iter(row.values())): row for row in rows}
            parts = [_markdown([by_name[name] for name in marked["rows"].split(" | ")])]
        else:
            parts = [f"**{title}**", _markdown(rows), _source(topic, tables[title])]
        return "\n\n".join([marked[1], *parts, "<!-- end -->"])

    return MARKED.sub(fill, text)


def _markdown(rows: list[dict[str, str]]) -> str:
    return "\n".join([markdown_header(list(rows[0])), *(markdown_row(row.values()) for row in rows)])


def _source(topic: str, table: Table) -> str:
    threads = {None: "", 1: ", one thread"}.get(table["threads"], f", {table['threads']} threads")
    origin = f"Transcribed from {table['transcribed']}" if "transcribed" in table else f"Run on {table['date']}"
    return f"<small>Topic `{topic}`, measure `{table['measure']}`. {table['processor']}{threads}. {origin}.</small>"


def main() -> None:
    argparse.ArgumentParser(prog="python -m benchmarks.manual", description=__doc__).parse_args()
    for page in PAGES:
        page.write_text(filled(page.read_text(encoding="utf-8")), encoding="utf-8")


if __name__ == "__main__":
    main()
