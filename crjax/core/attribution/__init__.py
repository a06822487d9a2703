"""Attribution: sharing each failure among the causes, for any hazard model to use. Each method has a file.

The notation is that of docs/methods.md. J holds each failure's share of each cause, r is each row's factor in the risk
sets, and w is its case weight. R is 1 if a failure's cause is known. The working models are π, the probability of that,
and h, the probabilities of the causes. P[g, j] is the probability that the set g is reported when the cause is j, and
C[k, j] is the probability that the cause k is reported when the true one is j.
"""

from crjax.core.attribution.base import Attribution, Shares

__all__ = ["Attribution", "Shares"]
