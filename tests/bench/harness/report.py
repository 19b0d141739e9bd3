"""Writes the performance page and its charts from saved results."""

import re
from pathlib import Path

from . import charts


def write(records, folder):
    chart_folder = folder / "charts"
    chart_folder.mkdir(parents=True, exist_ok=True)
    for old in chart_folder.glob("bench-*.svg"):
        old.unlink()
    page = (Path(__file__).parent.parent / "page.md").read_text().format(
        summary=_summary(records), machine=_machine(records),
        sections="\n\n".join(_section(record, chart_folder) for record in records))
    path = folder / "performance.md"
    path.write_text(page)
    return path


def _table(cells, numeric=()):
    rule = ["---:" if column in numeric else "---" for column in range(len(cells[0]))]
    rows = [cells[0], rule, *cells[1:]]
    return "\n".join("| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |"
                     for row in rows)


def _summary(records):
    rows = [["Section", "Targets met", "Short"]]
    for record in records:
        judged = [figure for figure in record["figures"] if figure["target"]]
        short = [f"{figure['name']}: {figure['measured']} (target {figure['target']})"
                 for figure in judged if figure["verdict"] == "short"]
        anchor = re.sub(r"[^\w\- ]", "", record["title"].lower()).replace(" ", "-")
        rows.append([f"[{record['title']}](#{anchor})",
                     f"{len(judged) - len(short)} of {len(judged)}" if judged else "no targets",
                     "<br>".join(short)])
    return _table(rows)


def _machine(records):
    rows = [["Part", "Used"]]
    for part in records[0]["machine"]:
        rows.append([part, "; ".join(sorted({record["machine"][part] for record in records}))])
    return _table(rows)


def _section(record, chart_folder):
    command = f"make bench SECTIONS={record['name']}{record['variables']}"
    parts = [f"## {record['title']}", record["method"],
             f"`{command}` took {record['seconds']:.0f} s on {record['date']}."]
    if record["figures"]:
        columns = ("name", "measured", "target", "verdict", "basis", "detail")
        parts.append(_table([["Figure", "Measured", "Target", "Result", "Basis", "Detail"],
                             *([figure[key] for key in columns] for figure in record["figures"])],
                            numeric=(1, 2)))
    drawn = 0
    for exhibit in record["exhibits"]:
        if exhibit["type"] == "table":
            cells = exhibit["cells"]
            parts += [f"{exhibit['title']}:", _table(cells, numeric=range(1, len(cells[0])))]
        else:
            drawn += 1
            name = f"bench-{record['name']}-{drawn}.svg"
            (chart_folder / name).write_text(charts.draw(exhibit))
            parts.append(f"![{exhibit['title']}](charts/{name})")
    return "\n\n".join(parts)
