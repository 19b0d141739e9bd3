"""Draws bar and line charts as SVG."""

import math
from xml.sax.saxutils import escape

from .units import number

WIDTH = 760
# Distinct to colour-blind readers too.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#777777")
CHARACTER_WIDTH = 6.6


def draw(chart):
    legend, top = _legend(chart["series"])
    body, height = (_bars if chart["type"] == "bars" else _lines)(chart, top)
    title = _text(16, 24, f"{chart['title']} ({chart['unit']})", 'font-size="14" font-weight="600"')
    return "\n".join([
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" '
        f'viewBox="0 0 {WIDTH} {height}" font-family="sans-serif" font-size="12" fill="#222">',
        _box(0, 0, WIDTH, height, "#fff"), title, *legend, *body, "</svg>", ""])


def _text(x, y, text, style=""):
    return f'<text x="{x:.1f}" y="{y:.1f}" {style}>{escape(text)}</text>'


def _box(x, y, width, height, colour):
    return (f'<rect x="{x:.1f}" y="{y:.1f}" width="{width:.1f}" height="{height:.1f}" '
            f'fill="{colour}"/>')


def _coloured(series):
    return [(name, values, COLOURS[index % len(COLOURS)])
            for index, (name, values) in enumerate(series.items())]


def _legend(series):
    parts, x, y = [], 16, 46
    for name, _, colour in _coloured(series):
        width = 32 + CHARACTER_WIDTH * len(name)
        if x + width > WIDTH:
            x, y = 16, y + 18
        parts += [_box(x, y - 10, 11, 11, colour), _text(x + 16, y, name)]
        x += width
    return parts, y + 18


def _largest(chart):
    return max(max(values) for values in chart["series"].values()) or 1


def _bars(chart, y):
    left = 28 + CHARACTER_WIDTH * max(map(len, chart["labels"]))
    scale = (WIDTH - left - 70) / _largest(chart)
    parts = []
    for index, label in enumerate(chart["labels"]):
        middle = y + 7.5 * len(chart["series"]) + 3
        parts.append(_text(left - 8, middle, label, 'text-anchor="end"'))
        for _, values, colour in _coloured(chart["series"]):
            length = max(values[index], 0) * scale
            parts += [_box(left, y, length, 13, colour),
                      _text(left + length + 5, y + 11, number(values[index]), 'font-size="11"')]
            y += 15
        y += 10
    return parts, y + 4


def _tick_step(largest):
    """A round step that covers `largest` in at most five ticks."""
    power = 10 ** math.floor(math.log10(largest / 5))
    return next(power * factor for factor in (1, 2, 5, 10) if power * factor * 5 >= largest)


def _lines(chart, top):
    left, right, bottom = 76, WIDTH - 50, top + 240
    step = _tick_step(_largest(chart))
    ticks = math.ceil(_largest(chart) / step)
    scale = (bottom - top) / (ticks * step)
    gaps = max(len(chart["labels"]) - 1, 1)
    xs = [left + (right - left) * index / gaps for index in range(len(chart["labels"]))]
    parts = [_text((left + right) / 2, bottom + 38, chart["x_title"], 'text-anchor="middle"')]
    for tick in range(ticks + 1):
        y = bottom - tick * step * scale
        parts += [_box(left, y, right - left, 1, "#ddd"),
                  _text(left - 8, y + 4, number(tick * step), 'text-anchor="end"')]
    parts += [_text(x, bottom + 18, label, 'text-anchor="middle"')
              for x, label in zip(xs, chart["labels"])]
    for _, values, colour in _coloured(chart["series"]):
        points = [(x, bottom - value * scale) for x, value in zip(xs, values)]
        path = " ".join(f"{x:.1f},{y:.1f}" for x, y in points)
        parts.append(f'<polyline points="{path}" fill="none" stroke="{colour}" stroke-width="2"/>')
        parts += [f'<circle cx="{x:.1f}" cy="{y:.1f}" r="3" fill="{colour}"/>' for x, y in points]
    return parts, bottom + 52
