# SHIM
from agreemod.mixed.covariance._error_models import ERROR_FLOOR as ERROR_FLOOR
from agreemod.mixed.covariance._error_models import ByLevel as ByLevel
from agreemod.mixed.covariance._error_models import ErrorModel as ErrorModel
from agreemod.mixed.covariance._error_models import LogLinear as LogLinear
from agreemod.mixed.covariance._error_models import Pooled as Pooled
