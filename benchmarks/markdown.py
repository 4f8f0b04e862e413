"""Markdown tables that also line up in a terminal."""


def table(header, rows):
    lines = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)


def compact_table(header, rows):
    """Without padding, so that a new figure changes one line of a page."""
    lines = (" | ".join(cell or "-" for cell in row) for row in rows)
    return "\n".join([" | ".join(header), "|".join(["---"] * len(header)), *lines])
