# SHIM
from agreemod.base._plots import LABEL_OPTIONS as _FINISHING  # noqa: F401
from agreemod.base._plots import concordance_plot as concordance_plot
from agreemod.base._plots import draw as draw
from agreemod.base._plots import forest_plot as forest_plot
from agreemod.base._plots import qq_plot as qq_plot
from agreemod.base._plots import residual_plot as residual_plot
