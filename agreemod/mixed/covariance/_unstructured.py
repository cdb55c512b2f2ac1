# SHIM
from agreemod.mixed.covariance._terms import Unstructured as Unstructured
