# SHIM
from agreemod.concordance.ccc._limits import _deviation_inference


def bounds_of(source, inference, options, refusals):
    return _deviation_inference(source, inference, options, refusals, ())
