# SHIM
from agreemod.base._plots import mixed_model_plots as mixed_model_plots
