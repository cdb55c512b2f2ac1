# SHIM
from agreemod.concordance.ccc import _intervals


def spread_methods(pivots):
    return _intervals.spread_methods(_intervals.SatterthwaiteChiSquare(), {} if pivots else {"gci": ""})
