import agreemod as am

DATA = am.datasets.simulated_blood_pressure(40)


def test_the_paragraph_names_the_method_the_design_and_the_result():
    data = DATA.assign(sbp=DATA.sbp.mask(DATA.index < 2))
    res = am.CCCModel.from_formula("sbp ~ method + sex + age", data, groups="subject").fit()
    lower, upper = res.conf_int().loc["ccc"]
    methods, results = res.describe().split("\n\n")
    assert methods.startswith(
        "Agreement in sbp between device1 and device2 was assessed with the concordance "
        "correlation coefficient (Carrasco and Jover 2003), adjusted for sex and age."
    )
    assert methods.endswith(
        "Estimates were obtained from 158 readings of 40 subjects by restricted maximum "
        "likelihood. "
        "Confidence intervals (95%) were based on Fisher's z. A further 2 readings could "
        "not be used, because a value was missing. Subjects with fewer readings than others were "
        "retained, which assumes that readings are missing at random. Nothing was imputed. "
        f"Analyses were performed in Python with agreemod {am.__version__}."
    )
    assert results.startswith(
        "Of the 40 subjects, 39 had readings by both methods, giving 78 pairs. The concordance "
        f"correlation coefficient was {res.ccc:.3f} (95% CI {lower:.3f} to {upper:.3f})."
    )


def test_a_one_sided_bound_at_a_covariate_pattern():
    res = (
        am.CCCModel.from_formula("sbp ~ method * sex", DATA, groups="subject").fit().at(sex="male")
    )
    bound = res.conf_int(0.1, alternative="larger").loc["ccc", "lower"]
    assert (
        f"at sex = male was {res.ccc:.2f} (one-sided 90% lower confidence bound {bound:.2f})."
    ) in res.describe(0.1, digits=2, alternative="larger")


def test_wide_data_have_no_response_to_name():
    res = am.CCCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
    assert res.describe().startswith("Agreement between methods X and Y was assessed")
