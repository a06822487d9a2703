"""How well predicted risks fit what happened: any model's, and a fit's own on new or held-out subjects."""
