# SHIM
from agreemod.mixed.covariance._structure import ImpliedCovariance as ImpliedCovariance

Implied = ImpliedCovariance  # SHIM
