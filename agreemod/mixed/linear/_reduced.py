# SHIM
from agreemod.mixed.linear._fit import LinearEstimates as LinearEstimates

Estimates = LinearEstimates  # SHIM
