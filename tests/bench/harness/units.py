"""Sizes, and numbers as the tables print them."""

KIB = 1024
MIB = 1024 * KIB
GIB = 1024 * MIB
TIB = 1024 * GIB
BLOCK = 4 * KIB


def number(value):
    """Three significant digits, and no exponent. Text and integers keep every character."""
    if isinstance(value, str):
        return value
    if isinstance(value, int) or abs(value) >= 100 or value == 0:
        return f"{value:,.0f}"
    if abs(value) >= 10:
        return f"{value:.1f}"
    return f"{value:.2f}" if abs(value) >= 0.1 else f"{value:.3f}"


def with_unit(text, unit):
    return f"{text}{unit}" if unit in ("", "x", "%") else f"{text} {unit}"
