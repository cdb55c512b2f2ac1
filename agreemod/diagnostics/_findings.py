"""What the shared checks find, in words that hold for every fit that fails one."""

IN_GENERAL = {
    "contradicts_data": "The model contradicts the differences between the paired readings.",
    "linked_replicates": "Readings that seem to have been taken together count as independent.",
    "time_effect": "The readings change over time, and the model does not allow for it.",
    "unequal_errors": "The methods' errors differ in size, and the model takes them as equal.",
    "unequal_interaction": "Some methods vary more from subject to subject than the model allows.",
    "interaction": "The methods' difference varies between subjects more than the model allows.",
    "scale_shift": "The methods differ in scale, so their difference depends on the magnitude.",
    "negative_correlation": "The methods' readings are negatively correlated.",
    "influential_subject": "The estimate depends heavily on a few outlying subjects.",
    "confounded_covariate": "A covariate absorbs part of the difference between the methods.",
    "ambiguous_method": "The column that was taken to hold the methods may not be the right one.",
    "shared_variances": "The variances are those of the whole sample, not of the subgroup alone.",
    "non_normal": "The data depart from the normal distribution that the model assumes.",
    "spread_grows": "The spread of the differences changes with the magnitude.",
}
