"""From hazards to curves, with their intervals and bands.

A curve is built from increments of the cause-specific cumulative hazards at some times, its knots. Up to each knot
there may be a steady drift, as in the additive model, and at the knot there is a jump. The raw curve is what the
increments add up to. Standard errors are those of the raw curve, and what the user sees is made monotone.

- One profile's curve: `hazards` (its knots), `accumulation` (adding up), `smoothing` and `monotone`.
- Its influence at all times in one pass: `increments` and `running`.
- Many subjects at once: `marginal`, `marginal_hazards`, `pooled`, `separable`, `proportional` and `fleets`.
- Contrasts and limits: `combinations`, `limits`, `intervals`, `bands` and `unsettled`.
- `stages` has the steps that the runtime compiles as programs.
"""
