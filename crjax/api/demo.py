"""A simulated trial to try crjax on."""

import numpy as np
import pandas as pd

# Each cause's hazard per year: a constant, and the effects of treatment, advanced stage and each year of age over 50.
HAZARDS = pd.DataFrame(
    [[0.060, -0.040, 0.080, 0.0], [0.010, 0.020, 0.0, 0.002], [0.010, 0.0, 0.0, 0.001]],
    index=["cancer", "cardiovascular", "other"],
    columns=["constant", "treated", "advanced", "age"],
)


def demo_table(*, n: int = 2000, seed: int = 0) -> pd.DataFrame:
    """A simulated cancer trial in which about a third of the deaths have no certified cause.

    Treatment lowers the hazard of cancer death by 0.04 a year, and raises that of cardiovascular death by 0.02.
    Causes go missing more often for treated and older patients, and later in follow-up.

    Args:
        n: the number of patients.
        seed: for the random draws. The same seed gives the same table.

    Returns:
        A DataFrame with a row for each patient, and the columns `years`, `status` ("alive", a cause, or "unknown"),
        `treated`, `advanced` and `age`.

    Example:
        >>> import crjax
        >>> sorted(crjax.demo_table().status.unique())
        ['alive', 'cancer', 'cardiovascular', 'other', 'unknown']
    """
    random = np.random.default_rng(seed)
    treated = random.binomial(1, 0.5, n)
    advanced = random.binomial(1, 0.4, n)
    age = np.round(50 + 38 * random.beta(2.5, 2.5, n))
    hazards = np.column_stack([np.ones(n), treated, advanced, age - 50]) @ HAZARDS.to_numpy().T
    total = hazards.sum(axis=1)
    death = random.exponential(1 / total)
    last_contact = np.minimum(random.uniform(5, 10, n), random.exponential(50, n))
    cause = HAZARDS.index.to_numpy()[(random.uniform(0, total)[:, None] > hazards.cumsum(axis=1)[:, :-1]).sum(axis=1)]
    certified = random.logistic(size=n) < 2.0 - 1.5 * treated - 0.04 * (age - 69) - 0.12 * death
    status = np.where(death > last_contact, "alive", np.where(certified, cause, "unknown"))
    years = np.round(np.ceil(np.minimum(death, last_contact) * 365.25) / 365.25, 4)
    return pd.DataFrame(
        {"years": years, "status": status, "treated": treated, "advanced": advanced, "age": age.astype(int)}
    )
