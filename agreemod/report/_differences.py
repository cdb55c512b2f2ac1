# SHIM
from agreemod.report._plots import DifferencePoints as Points  # noqa: F401
from agreemod.report._plots import bland_altman_plot as limits_plot  # noqa: F401
from agreemod.report._plots import write_values as write_values
