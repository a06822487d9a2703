"""The literature that docstrings cite. A line under "References" that is one of these keys is given in full."""

REFERENCES = {
    "Lu and Liang (2008)": (
        "W. Lu and Y. Liang (2008). Analysis of competing risks data with missing cause of failure under additive "
        "hazards model."
    ),
    "Bordes, Dauxois and Joly (2010)": (
        "L. Bordes, J.-Y. Dauxois and P. Joly (2010). Semi- and non-parametric competing risks analysis of right "
        "censored data and failure cause missing completely at random. Preprint hal-00501865v1."
    ),
    "Bordes, Dauxois and Joly (2014)": (
        "L. Bordes, J.-Y. Dauxois and P. Joly (2014). Semiparametric inference of competing risks data with additive "
        "hazards and missing cause of failure under MCAR or MAR assumptions. Electronic Journal of Statistics 8, 41–95."
    ),
    "Effraimidis and Dahl (2013)": (
        "G. Effraimidis and C. M. Dahl (2013). Nonparametric estimation of cumulative incidence functions for "
        "competing risks data with missing cause of failure. CREATES Research Paper 2013-50."
    ),
    "The masked-cause paper": (
        "The paper that introduces Models 1 and 2 for general patterns of missing failure types, by extending Dewanji "
        "and Sengupta (2003) to regression. The copy consulted has no title page, so its authors are not named here."
    ),
}
