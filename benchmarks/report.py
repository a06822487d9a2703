"""A Cox fit of 650 rows, and its report that compares the arms: `python -m benchmarks.report REPORT.html`."""

import sys

import crjax

if __name__ == "__main__":
    outcome = crjax.Outcome("years", "status", censored="alive", unknown="unknown")
    crjax.cox(crjax.demo_table(n=650), outcome, "treated + advanced + age").report(sys.argv[1], compare="treated")
