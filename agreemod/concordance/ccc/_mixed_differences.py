# SHIM
from agreemod.concordance.ccc._pair_source import MixedDifferences as MixedDifferences
