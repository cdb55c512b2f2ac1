# SHIM
from agreemod.structural.regression._deming import DemingModel as DemingModel
