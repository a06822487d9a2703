"""An ordinary analysis of 500 rows, in 13 steps: `python -m benchmarks.analysis REPORT.html`."""

import sys

import crjax

FORMULAS = [
    "treated",
    "treated + age",
    "treated + advanced + age",
    "treated * advanced + age",
    "treated * advanced + treated * age + I(age**2)",
]


def analyse(report):
    table = crjax.demo_table(n=500)
    outcome = crjax.Outcome("years", "status", censored="alive", unknown="unknown")
    arms = crjax.nonparametric(table, outcome, by="treated")
    arms.predict("incidence")
    arms.test_groups()
    fit = [crjax.cox(table, outcome, formula) for formula in FORMULAS][2]
    patient = {"treated": 1, "advanced": 1, "age": 70}
    fit.predict("incidence", patient, [1, 3, 5])
    fit.predict("incidence", patient)
    fit.predict("incidence", patient, band=True)
    fit.contrast("incidence", patient, patient | {"treated": 0}, [1, 3, 5])
    fit.sensitivity("cancer", [-2, -1, 0, 1, 2])
    fit.report(report)


if __name__ == "__main__":
    analyse(sys.argv[1])
