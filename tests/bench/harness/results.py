"""What a section found, as it is printed and as it is kept in the build folder."""

import json

from .units import number, with_unit

# What a figure rests on.
TIMED = "timed"
MODELLED = "modelled disk"
COUNTED = "counted"


class Results:
    def __init__(self):
        self.figures = []
        self.exhibits = []

    def figure(self, name, value, unit, *, at_least=None, at_most=None, detail="", basis=TIMED):
        """One row: a measured value, and its target if it has one."""
        target, verdict = "", "reported"
        if at_least is not None:
            target, verdict = f"≥ {at_least:g}", "met" if value >= at_least else "short"
        if at_most is not None:
            target, verdict = f"≤ {at_most:g}", "met" if value <= at_most else "short"
        figure = {"name": name, "value": value, "measured": with_unit(number(value), unit),
                  "target": target and with_unit(target, unit), "verdict": verdict,
                  "detail": detail, "basis": basis}
        self.figures.append(figure)
        print(figure_line(figure), flush=True)

    def ratio(self, name, ours, theirs, unit, **target):
        """A figure that is `ours` over `theirs`, both in `unit`."""
        detail = with_unit(f"{number(ours)} against {number(theirs)}", unit)
        self.figure(name, ours / theirs, "x", detail=detail, **target)

    def table(self, title, header, rows):
        cells = [list(header), *([number(cell) for cell in row] for row in rows)]
        self.exhibits.append({"type": "table", "title": title, "cells": cells})
        widths = [max(map(len, column)) for column in zip(*cells)]
        print(f"\n  {title}")
        for first, *rest in cells:
            print("   ", first.ljust(widths[0]), *map(str.rjust, rest, widths[1:]), sep="  ")
        print(flush=True)

    def bars(self, title, unit, labels, series):
        """A chart with a group of bars for each label. `series` maps a name to its values."""
        self.exhibits.append({"type": "bars", "title": title, "unit": unit,
                              "labels": list(labels), "series": series})

    def lines(self, title, unit, x_title, labels, series):
        """A chart with a line for each series, over evenly spaced labels."""
        self.exhibits.append({"type": "lines", "title": title, "unit": unit, "x_title": x_title,
                              "labels": [number(label) for label in labels], "series": series})

    def save(self, path, **facts):
        path.parent.mkdir(parents=True, exist_ok=True)
        record = facts | {"figures": self.figures, "exhibits": self.exhibits}
        path.write_text(json.dumps(record, indent=1))


def figure_line(figure):
    return (f"  {figure['name']:<66} {figure['measured']:>13} {figure['target']:>13}  "
            f"{figure['verdict']:<8}  {figure['detail']}").rstrip()


def load(folder):
    """Every saved section, in the order of the page."""
    records = [json.loads(path.read_text()) for path in folder.glob("*.json")]
    return sorted(records, key=lambda record: (record["order"], record["name"]))
