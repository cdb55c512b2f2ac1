# SHIM
from agreemod.concordance.counts._model import CountCCCResults as CountCCCResults
