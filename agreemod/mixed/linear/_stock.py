# SHIM
from agreemod.mixed.linear._mixedlm import FormulaData as FormulaData
