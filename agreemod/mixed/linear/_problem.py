# SHIM
from agreemod.mixed.covariance._error_models import ERROR_FLOOR as ERROR_FLOOR
from agreemod.mixed.linear._fit import LinearEstimates as LinearEstimates
from agreemod.mixed.linear._fit import LinearFit as LinearFit
from agreemod.mixed.linear._fit import LinearMixed as LinearMixed

Estimates = LinearEstimates  # SHIM
