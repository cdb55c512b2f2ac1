# SHIM
from agreemod.mixed.covariance._structure import MarginalCovariance as MarginalCovariance

Implied = MarginalCovariance  # SHIM
