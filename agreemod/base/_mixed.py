# SHIM
from agreemod.base._regression import Likelihood as Likelihood
from agreemod.base._regression import LikelihoodResults as LikelihoodResults
