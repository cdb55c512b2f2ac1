# SHIM
from agreemod.individual._model import CIAResults as CIAResults
