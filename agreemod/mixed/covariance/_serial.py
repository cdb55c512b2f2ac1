# SHIM
from agreemod.mixed.covariance._error_models import AR1 as AR1
