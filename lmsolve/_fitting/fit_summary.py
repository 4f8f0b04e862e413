"""The table of a `Fit`, as text and as HTML."""

from html import escape
from typing import Any

import numpy as np

from lmsolve._uncertainty.covariance import AT_BOUND, HELD, UNIDENTIFIED


def as_text(fit: Any, level: float) -> str:
    rows = _rows(fit, level)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join([name.ljust(widths[0]), *map(str.rjust, figures, widths[1:]), flag]).rstrip()
        for name, *figures, flag in rows
    ]
    return "\n".join([_title(fit), *lines, *_notes(fit)])


def as_html(fit: Any, level: float) -> str:
    def row(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    head, *body = _rows(fit, level)
    return (
        f"<table><caption>{escape(_title(fit))}</caption><thead>{row(head, 'th')}</thead>"
        f"<tbody>{''.join(row(cells, 'td') for cells in body)}</tbody></table>"
        + "".join(f"<p>{escape(note)}</p>" for note in _notes(fit))
    )


def _title(fit: Any) -> str:
    is_counts, sigma_x, _ = fit._record
    if is_counts:
        noise = f"deviance {2 * fit.result.cost:.4g}"
    elif fit.absolute_sigma:
        noise = f"chi-square {2 * fit.result.cost:.4g}"
    elif fit.sigma is None and sigma_x is None:
        noise = f"noise {fit.noise_scale:.3g}"
    else:
        noise = f"sigma scaled by {fit.noise_scale:.3g}"
    kind = "Poisson" if is_counts else "normal"
    noise += f" ({kind})" if sigma_x is None else f" ({kind}, with errors in x)"
    name = getattr(fit.model, "__name__", "a model")
    return f"Fit of {name} to {len(fit.result.fun)} points: {fit.dof} degrees of freedom, {noise}"


def _rows(fit: Any, level: float) -> list[list[str]]:
    rows = [["", "value", "stderr", f"{50 - 50 * level:g}%", f"{50 + 50 * level:g}%", ""]]
    columns = fit.names, fit.params, fit.stderr, fit.conf_int(level), fit.flags
    for name, value, error, ends, flag in zip(*columns, strict=True):
        # Show enough digits that the error is visible in the value.
        is_fine = 0 < error < 0.01 * abs(value)
        digits = min(3 + int(np.log10(abs(value) / error)), 16) if is_fine else 4
        value, low, high = (_figure(number, digits) for number in (value, *ends))
        rows.append([name, value, _figure(error, 3), low, high, flag])
    return rows


def _figure(number: float, digits: int) -> str:
    return "-" if np.isnan(number) else f"{number:.{digits}g}"


def _notes(fit: Any) -> list[str]:
    notes = []
    if AT_BOUND in fit.flags or HELD in fit.flags:
        notes.append("A parameter that constraints hold has no error; the others assume it stays.")
    if UNIDENTIFIED in fit.flags:
        notes.append("Other values of an unidentified parameter fit the data as well.")
    return notes
