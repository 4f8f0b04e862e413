"""Easy fits by a bare loop: few parameters, at most a box, and a smooth, well-scaled model.

Such a fit takes a few dozen calls of a cheap model, so the full solver's set-up and safeguards
would cost several times as much as the work. This loop has none. It only notices when it would
need one, and then gives up, so that the full solver starts afresh and decides the outcome.
"""
