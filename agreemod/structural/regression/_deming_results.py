# SHIM
from agreemod.structural.regression._deming import DemingResults as DemingResults
