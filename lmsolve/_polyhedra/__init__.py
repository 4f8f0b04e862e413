"""Work on bounds and linear rows: formulas for their projections, repair, and probes."""
