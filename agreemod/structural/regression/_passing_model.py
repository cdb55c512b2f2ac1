# SHIM
from agreemod.structural.regression._passing_bablok import PassingBablokModel as PassingBablokModel
